-- The terms that were applied. Rows of format 1 have none.
ALTER TABLE settlements
    ADD price_per_kwh numeric,
    ADD penalty_per_kwh numeric,
    ADD settle_by text,
    ADD settle_rebound boolean,
    ADD pay_overdelivery boolean,
    ADD baseline text,
    ADD timezone text,
    ADD min_performance double precision,
    ADD tolerance double precision,
    ADD penalise_overdelivery boolean,
    ADD min_coverage double precision,
    ADD scale_fault_below double precision;

ALTER TABLE pool_intervals ADD live_share double precision;
ALTER TABLE detections ADD live_share double precision;

ALTER TABLE shares ADD noise_kwh numeric, ADD mean_kw numeric;

-- A view keeps the columns that it was made with, so these are made again.
CREATE OR REPLACE VIEW standing_settlements AS
SELECT DISTINCT ON (activation) * FROM settlements ORDER BY activation, revision DESC;

CREATE OR REPLACE VIEW standing_shares AS
SELECT shares.* FROM shares JOIN standing_settlements USING (activation, revision);

-- A record with the activation and the revision of a different one that is stored.
CREATE TABLE sink_clashes (
    topic text NOT NULL,
    partition integer NOT NULL,
    "offset" bigint NOT NULL,
    activation text NOT NULL,
    revision integer NOT NULL,
    pool text NOT NULL,
    original bytea NOT NULL,
    seen_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (topic, partition, "offset")
);

-- The half-width of the 95% interval of a sum, as operators/settlement/totals.py has it. The three
-- arrays are in order of time.
CREATE FUNCTION total_margin(starts timestamptz[], margins numeric[], shared numeric[])
RETURNS numeric LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    lasting double precision := 0;
    variance double precision := 0;
    carried double precision := 0;
    fading double precision;
    hours double precision;
BEGIN
    FOR n IN 1 .. coalesce(cardinality(starts), 0) LOOP
        hours := coalesce(extract(epoch FROM starts[n] - starts[n - 1]) / 3600, 0);
        -- PostgreSQL raises an error where a double underflows.
        carried := CASE WHEN hours > 1200 OR carried < 1e-9 THEN 0 ELSE carried * exp(-hours / 12) END;
        fading := coalesce(margins[n], 0) * sqrt(1 - shared[n]);
        variance := variance + fading ^ 2 + 2 * fading * carried;
        carried := carried + fading;
        lasting := lasting + coalesce(margins[n], 0) * sqrt(shared[n]);
    END LOOP;
    RETURN sqrt(variance + lasting ^ 2);
END
$$;

-- The standing finals, with what a total needs of each.
CREATE VIEW final_results AS
SELECT
    s.*,
    v.response_kwh,
    v.rebound_kwh,
    v.net_kwh,
    (v.response_high_kwh - v.response_low_kwh) / 2 AS response_margin_kwh,
    ((v.record #>> '{rebound_kwh,high}')::numeric - (v.record #>> '{rebound_kwh,low}')::numeric) / 2
        AS rebound_margin_kwh,
    coalesce((v.record ->> 'shared_error')::numeric, 0.02) AS shared_error,
    coalesce(v.requested_kw, 0)::numeric * extract(epoch FROM v."end" - v.start) / 3600
        AS promised_kwh,
    s.settle_by IS NOT DISTINCT FROM 'period' AND v.response_kwh IS NOT NULL AS by_period
FROM standing_settlements AS s JOIN verifications AS v USING (activation, revision)
WHERE s.status = 'final';

-- What `flexwatch statement` gives for the activations that start from `since` up to `until`. There
-- is a row for each pool, and one for the portfolio, whose pool is null. The rules for a period
-- are those of operators/settlement/period.py.
CREATE FUNCTION statement_totals(since timestamptz, until timestamptz, pools text[])
RETURNS TABLE (
    pool text,
    activations bigint,
    response_kwh numeric,
    response_low_kwh numeric,
    response_high_kwh numeric,
    rebound_kwh numeric,
    rebound_low_kwh numeric,
    rebound_high_kwh numeric,
    energy_kwh numeric,
    shortfall_kwh numeric,
    amount text
) LANGUAGE sql STABLE AS $$
WITH chosen AS (
    SELECT *,
        CASE WHEN promised_kwh > 0 AND NOT pay_overdelivery THEN promised_kwh
            ELSE greatest(response_kwh, 0) END AS cap_kwh
    FROM final_results
    WHERE start >= since AND start < until AND pool = ANY (pools)
), periods AS (
    SELECT pool, currency,
        sum(response_kwh) AS response,
        round(total_margin(
            array_agg(start ORDER BY start, activation),
            array_agg(response_margin_kwh ORDER BY start, activation),
            array_agg(shared_error ORDER BY start, activation)
        ), 3) AS margin,
        sum(promised_kwh) AS promised,
        sum(promised_kwh * ((1 - min_performance) * tolerance)::numeric) AS slack,
        least(
            sum(cap_kwh),
            sum(CASE WHEN settle_rebound THEN coalesce(net_kwh, 0) ELSE response_kwh END)
        ) AS most,
        sum(least(greatest(response_kwh, 0), cap_kwh) * price_per_kwh)
            / nullif(sum(least(greatest(response_kwh, 0), cap_kwh)), 0) AS price,
        sum(promised_kwh * penalty_per_kwh) / nullif(sum(promised_kwh), 0) AS penalty
    FROM chosen WHERE by_period GROUP BY pool, currency
), judged AS (
    SELECT pool, currency, coalesce(round(price, 9), 0) AS price,
        coalesce(round(penalty, 9), 0) AS penalty,
        round(CASE WHEN response > margin THEN greatest(least(response, most), 0) ELSE 0 END, 3)
            AS energy,
        round(CASE
            WHEN response > margin AND promised - response - margin > slack THEN promised - response
            WHEN response <= margin AND promised > response + margin THEN promised
            ELSE 0 END, 3) AS shortfall
    FROM periods
), money AS (
    SELECT pool, currency, energy_kwh AS energy, shortfall_kwh AS shortfall, amount FROM chosen
    UNION ALL
    SELECT pool, currency, energy, shortfall,
        round(energy * price, 2) - round(shortfall * penalty, 2)
    FROM judged
), by_currency AS (
    SELECT pool, currency, sum(energy) AS energy, sum(shortfall) AS shortfall, sum(amount) AS amount
    FROM money GROUP BY currency, ROLLUP (pool)
), paid AS (
    SELECT pool, sum(energy) AS energy, sum(shortfall) AS shortfall,
        string_agg(amount || ' ' || currency, ', ' ORDER BY currency) AS amount
    FROM by_currency GROUP BY pool
), measured AS (
    SELECT pool, count(*) AS activations,
        coalesce(sum(response_kwh), 0) AS response,
        coalesce(sum(rebound_kwh), 0) AS rebound,
        array_agg(start ORDER BY start, activation) AS starts,
        array_agg(response_margin_kwh ORDER BY start, activation) AS response_margins,
        array_agg(rebound_margin_kwh ORDER BY start, activation) AS rebound_margins,
        array_agg(shared_error ORDER BY start, activation) AS shared
    FROM chosen GROUP BY ROLLUP (pool)
)
SELECT m.pool, activations,
    response, round(response - of_response, 3), round(response + of_response, 3),
    rebound, round(rebound - of_rebound, 3), round(rebound + of_rebound, 3),
    energy, shortfall, amount
FROM measured AS m JOIN paid ON paid.pool IS NOT DISTINCT FROM m.pool,
    total_margin(starts, response_margins, shared) AS of_response,
    total_margin(starts, rebound_margins, shared) AS of_rebound
ORDER BY m.pool
$$;
