-- A row for each plant, which its daemon keeps in step with its events.
CREATE TABLE plants (
    plant    TEXT PRIMARY KEY,
    -- The daemon that last took the plant over.
    holder   TEXT NOT NULL,
    -- How many messages have been taken in. A commit that finds another number was made already.
    messages INTEGER NOT NULL DEFAULT 0,
    -- JSON: what is needed to read the next message.
    memory   TEXT,
    -- JSON: the clock that retention goes by.
    age      TEXT,
    -- How many events retention has dropped, camera frames aside.
    pruned   INTEGER NOT NULL DEFAULT 0
) STRICT;

-- Hashes of the last messages, eight bytes each, by which one that is delivered again is known.
CREATE TABLE receipts (
    plant    TEXT NOT NULL,
    messages INTEGER NOT NULL,
    hashes   BLOB NOT NULL,
    PRIMARY KEY (plant, messages)
) STRICT;

CREATE INDEX events_by_seq ON events (plant, seq);
CREATE INDEX events_by_receipt ON events (plant, received_us);
CREATE INDEX frames_by_time ON events (plant, time_us) WHERE type = 'tracks';
CREATE INDEX states_by_element ON events (plant, element, time_us, seq) WHERE type = 'state' AND status = 'accepted';

CREATE VIEW event_log AS
SELECT plant, strftime('%Y-%m-%dT%H:%M:%fZ', time_us / 1e6, 'unixepoch') AS time, time_us, element, type,
       json_extract(event, '$.state') AS state,
       json_extract(event, '$.total') AS total,
       json_extract(event, '$.add') AS added,
       json_extract(event, '$.rate') AS rate,
       CASE WHEN type = 'level' THEN json_extract(event, '$.parts') END AS parts,
       event
FROM events WHERE status = 'accepted';

CREATE VIEW refusals AS
SELECT plant, strftime('%Y-%m-%dT%H:%M:%fZ', received_us / 1e6, 'unixepoch') AS time, received_us AS time_us,
       topic, status, cause, CAST(payload AS TEXT) AS payload
FROM events WHERE status <> 'accepted';

CREATE VIEW state_periods AS
SELECT plant, strftime('%Y-%m-%dT%H:%M:%fZ', time_us / 1e6, 'unixepoch') AS time, time_us, element, state,
       (lead(time_us) OVER (PARTITION BY plant, element ORDER BY time_us, seq) - time_us) / 1e6 AS duration_s
FROM (
    SELECT plant, element, time_us, seq, json_extract(event, '$.state') AS state,
           lag(json_extract(event, '$.state')) OVER (PARTITION BY plant, element ORDER BY time_us, seq) AS earlier
    FROM events WHERE type = 'state' AND status = 'accepted'
) WHERE state IS NOT earlier;

CREATE VIEW plant_forecasts AS
SELECT plant, strftime('%Y-%m-%dT%H:%M:%fZ', time_us / 1e6, 'unixepoch') AS time, time_us,
       json_extract(forecast, '$.stale') AS stale,
       json_extract(forecast, '$.bottleneck') AS bottleneck,
       json_extract(forecast, '$.output.mean') AS output_mean,
       json_extract(forecast, '$.output.p10') AS output_p10,
       json_extract(forecast, '$.output.p90') AS output_p90
FROM forecasts;

CREATE VIEW element_forecasts AS
SELECT plant, strftime('%Y-%m-%dT%H:%M:%fZ', time_us / 1e6, 'unixepoch') AS time, time_us, key AS element,
       json_extract(value, '$.kind') AS kind,
       json_extract(value, '$.state') AS state,
       json_extract(value, '$.parts') AS parts,
       json_extract(value, '$.tailback_m') AS tailback_m,
       json_extract(value, '$.cause') AS cause,
       json_extract(value, '$.grace_s') AS grace_s,
       json_extract(value, '$.p_full') AS p_full,
       json_extract(value, '$.full_in_s.p50') AS full_in_s_p50,
       json_extract(value, '$.p_blocked') AS p_blocked,
       json_extract(value, '$.blocked_in_s.p50') AS blocked_in_s_p50,
       json_extract(value, '$.p_starved') AS p_starved,
       json_extract(value, '$.starved_in_s.p50') AS starved_in_s_p50,
       json_extract(value, '$.output.mean') AS output_mean
FROM forecasts, json_each(forecast, '$.elements');

CREATE VIEW inflow_advice AS
SELECT plant, strftime('%Y-%m-%dT%H:%M:%fZ', time_us / 1e6, 'unixepoch') AS time, time_us, key AS source,
       json_extract(value, '$.offer') AS offer,
       json_extract(value, '$.rate') AS rate
FROM forecasts, json_each(forecast, '$.inflow.sources');
