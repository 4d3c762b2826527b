CREATE TABLE pool_intervals (
    pool text NOT NULL,
    start timestamptz NOT NULL,
    minutes integer NOT NULL,
    households integer NOT NULL,
    coverage double precision NOT NULL,
    measured_kw double precision,
    baseline_kw double precision,
    low_kw double precision,
    high_kw double precision,
    mean_1h_kw double precision,
    peak_1h_kw double precision,
    mean_24h_kw double precision,
    peak_24h_kw double precision,
    activation text,
    method text,
    phase text,
    promised_kw double precision,
    delivered_kw double precision,
    limit_kw double precision,
    rebound_limit_kw double precision,
    PRIMARY KEY (pool, start)
);

CREATE TABLE detections (
    pool text NOT NULL,
    activation text,
    kind text NOT NULL,
    at timestamptz NOT NULL,
    kw double precision NOT NULL,
    method text,
    detail text,
    UNIQUE NULLS NOT DISTINCT (pool, at, kind, activation)
);

-- Every revision. `record` is the whole message, with its intervals and alternatives.
CREATE TABLE verifications (
    activation text NOT NULL,
    revision integer NOT NULL,
    pool text NOT NULL,
    status text NOT NULL,
    start timestamptz NOT NULL,
    "end" timestamptz NOT NULL,
    direction text NOT NULL,
    requested_kw double precision,
    households integer NOT NULL,
    coverage double precision NOT NULL,
    responded boolean NOT NULL,
    verdict text,
    performance double precision,
    net_kwh numeric,
    rebound_peak_kw double precision,
    flags text[] NOT NULL,
    inputs_digest text NOT NULL,
    record jsonb NOT NULL,
    method text GENERATED ALWAYS AS (record #>> '{baseline,method}') STORED,
    response_kwh numeric GENERATED ALWAYS AS ((record #>> '{response_kwh,value}')::numeric) STORED,
    response_low_kwh numeric GENERATED ALWAYS AS ((record #>> '{response_kwh,low}')::numeric) STORED,
    response_high_kwh numeric GENERATED ALWAYS AS ((record #>> '{response_kwh,high}')::numeric) STORED,
    rebound_kwh numeric GENERATED ALWAYS AS ((record #>> '{rebound_kwh,value}')::numeric) STORED,
    lead_kwh numeric GENERATED ALWAYS AS ((record #>> '{lead_kwh,value}')::numeric) STORED,
    PRIMARY KEY (activation, revision)
);
CREATE INDEX ON verifications (pool, start);

CREATE TABLE settlements (
    activation text NOT NULL,
    revision integer NOT NULL,
    pool text NOT NULL,
    status text NOT NULL,
    verdict text,
    start timestamptz NOT NULL,
    energy_kwh numeric NOT NULL,
    shortfall_kwh numeric NOT NULL,
    currency text NOT NULL,
    payment numeric NOT NULL,
    penalty numeric NOT NULL,
    amount numeric NOT NULL,
    energy_change_kwh numeric NOT NULL,
    amount_change numeric NOT NULL,
    PRIMARY KEY (activation, revision)
);

CREATE TABLE shares (
    activation text NOT NULL,
    revision integer NOT NULL,
    household text NOT NULL,
    pool text NOT NULL,
    "of" integer NOT NULL,
    response_kwh numeric NOT NULL,
    energy_kwh numeric NOT NULL,
    amount numeric NOT NULL,
    PRIMARY KEY (activation, revision, household)
);
CREATE INDEX ON shares (household);

CREATE VIEW standing_verifications AS
SELECT DISTINCT ON (activation) * FROM verifications ORDER BY activation, revision DESC;

CREATE VIEW standing_settlements AS
SELECT DISTINCT ON (activation) * FROM settlements ORDER BY activation, revision DESC;

CREATE VIEW standing_shares AS
SELECT shares.* FROM shares JOIN standing_settlements USING (activation, revision);

-- How far each partition has been copied. It is written in the same transaction as the rows.
CREATE TABLE sink_offsets (
    installation text NOT NULL,
    topic text NOT NULL,
    partition integer NOT NULL,
    next_offset bigint NOT NULL,
    PRIMARY KEY (installation, topic, partition)
);

CREATE TABLE sink_unreadable (
    topic text NOT NULL,
    partition integer NOT NULL,
    "offset" bigint NOT NULL,
    reason text NOT NULL,
    original bytea NOT NULL,
    PRIMARY KEY (topic, partition, "offset")
);
