-- Times are microseconds since the Unix epoch.

-- Everything that arrived on a plant's events topic, in order of arrival. A message that held an
-- array has a row for each item.
CREATE TABLE events (
    seq         INTEGER PRIMARY KEY AUTOINCREMENT,
    plant       TEXT NOT NULL,
    received_us INTEGER NOT NULL,
    topic       TEXT NOT NULL,
    -- What was sent, which need not be JSON or even text.
    payload     BLOB NOT NULL,
    -- accepted, rejected, duplicate or late. Only accepted events count.
    status      TEXT NOT NULL,
    -- Why it does not count.
    cause       TEXT,
    -- The rest is NULL if the payload could not be read as an event.
    time_us     INTEGER,
    element     TEXT,
    type        TEXT,
    -- The event as a line of a log.
    event       TEXT
) STRICT;

CREATE INDEX events_by_time ON events (plant, time_us);

CREATE TABLE forecasts (
    plant    TEXT NOT NULL,
    time_us  INTEGER NOT NULL,
    forecast TEXT NOT NULL,
    PRIMARY KEY (plant, time_us)
) STRICT;

-- The twin's state after the events up to seq. It only saves time: the events alone rebuild it.
CREATE TABLE snapshots (
    plant TEXT PRIMARY KEY,
    seq   INTEGER NOT NULL,
    state TEXT NOT NULL
) STRICT;
