import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * The sum by pool and interval in Kafka Streams, with the arguments and output of in_python.py.
 *
 * <p>It has the default settings: one thread, at least once, and RocksDB with a changelog behind
 * the record cache.
 */
public class PoolSums {
  public record Reading(String household, String start, double kwh) {}

  static final ObjectReader JSON = new ObjectMapper().readerFor(Reading.class);
  static long warmUp, timed, count, readWh, began;

  public static void main(String[] arguments) {
    String broker = arguments[1], topic = arguments[2], folder = arguments[3];
    warmUp = Long.parseLong(arguments[4]);
    timed = Long.parseLong(arguments[5]);

    var builder = new StreamsBuilder();
    var store = Stores.persistentKeyValueStore("sums");
    builder.addStateStore(
        Stores.keyValueStoreBuilder(store, Serdes.String(), Serdes.Long()).withCachingEnabled());
    builder.stream(topic, Consumed.with(Serdes.String(), Serdes.ByteArray())).process(Add::new, "sums");

    var settings = new Properties();
    settings.put(StreamsConfig.APPLICATION_ID_CONFIG, arguments[0]);
    settings.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, broker);
    settings.put(StreamsConfig.STATE_DIR_CONFIG, folder);
    new KafkaStreams(builder.build(), settings).start();
  }

  static class Add implements Processor<String, byte[], Void, Void> {
    KeyValueStore<String, Long> sums;

    @Override
    public void init(ProcessorContext<Void, Void> context) {
      sums = context.getStateStore("sums");
    }

    @Override
    public void process(Record<String, byte[]> record) {
      Reading reading;
      try {
        reading = JSON.readValue(record.value());
      } catch (IOException error) {
        throw new UncheckedIOException(error);
      }
      long wh = Math.round(reading.kwh() * 1000);
      String key = record.key() + "/" + reading.start();
      Long held = sums.get(key);
      sums.put(key, held == null ? wh : held + wh);
      tally(wh);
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
