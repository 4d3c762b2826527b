import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Repartitioned;
import org.apache.kafka.streams.processor.api.FixedKeyProcessor;
import org.apache.kafka.streams.processor.api.FixedKeyProcessorContext;
import org.apache.kafka.streams.processor.api.FixedKeyRecord;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * The sum by pool and interval in Kafka Streams, with the arguments and output of in_python.py.
 *
 * <p>It has the default settings: one thread, at least once, and RocksDB with a changelog behind
 * the record cache. Unless "keyed" is in its group's name, it first regroups the readings by pool.
 */
public class PoolSums {
  public record Reading(String household, String start, double kwh) {}

  static final ObjectReader JSON = new ObjectMapper().readerFor(Reading.class);
  static final int POOLS = 100;
  static long warmUp, timed, count, readWh, began;

  public static void main(String[] arguments) {
    String broker = arguments[1], topic = arguments[2], folder = arguments[3];
    warmUp = Long.parseLong(arguments[4]);
    timed = Long.parseLong(arguments[5]);

    var builder = new StreamsBuilder();
    var store = Stores.persistentKeyValueStore("sums");
    builder.addStateStore(
        Stores.keyValueStoreBuilder(store, Serdes.String(), Serdes.Long()).withCachingEnabled());
    boolean keyed = arguments[0].contains("keyed");
    var energy =
        builder.stream(topic, Consumed.with(Serdes.String(), Serdes.ByteArray()))
            .map((key, json) -> energyOf(keyed ? key : null, json));
    if (!keyed) {
      energy = energy.repartition(Repartitioned.with(Serdes.String(), Serdes.Long()));
    }
    energy.processValues(Add::new, "sums");

    var settings = new Properties();
    settings.put(StreamsConfig.APPLICATION_ID_CONFIG, arguments[0]);
    settings.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, broker);
    settings.put(StreamsConfig.STATE_DIR_CONFIG, folder);
    new KafkaStreams(builder.build(), settings).start();
  }

  /** The Wh of a reading, by its pool and interval. */
  static KeyValue<String, Long> energyOf(String knownPool, byte[] json) {
    try {
      Reading reading = JSON.readValue(json);
      String pool = knownPool == null ? poolOf(reading.household()) : knownPool;
      return KeyValue.pair(pool + "/" + reading.start(), Math.round(reading.kwh() * 1000));
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }

  /** As in the benchmark's fleet, so it needs no table of memberships. */
  static String poolOf(String household) {
    return Integer.toString(Integer.parseInt(household.substring("home-".length())) % POOLS);
  }

  static class Add implements FixedKeyProcessor<String, Long, Void> {
    KeyValueStore<String, Long> sums;

    @Override
    public void init(FixedKeyProcessorContext<String, Void> context) {
      sums = context.getStateStore("sums");
    }

    @Override
    public void process(FixedKeyRecord<String, Long> record) {
      Long held = sums.get(record.key());
      sums.put(record.key(), record.value() + (held == null ? 0 : held));
      tally(record.value());
    }
  }

  static void tally(long wh) {
    readWh += wh;
    if (++count == warmUp) {
      began = System.nanoTime();
    } else if (count == warmUp + timed) {
      double rate = timed * 1e9 / (System.nanoTime() - began);
      System.out.println("{\"rate\": " + rate + ", \"wh\": " + readWh + "}");
      Runtime.getRuntime().halt(0);
    }
  }
}
