-- What a plant's forecasts have come to: their running score, and the alerts that are active.
-- Unlike a snapshot, the events alone cannot rebuild it.
CREATE TABLE tallies (
    plant TEXT PRIMARY KEY,
    state TEXT NOT NULL
) STRICT;
