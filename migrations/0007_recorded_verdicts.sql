-- Whether the event brought a recording that could be opened.
ALTER TABLE verdicts ADD COLUMN has_recording boolean NOT NULL DEFAULT false;
