-- Rows of earlier formats have none, and did not score it.
ALTER TABLE settlements ADD score_rebound boolean;

CREATE OR REPLACE VIEW standing_settlements AS
SELECT DISTINCT ON (activation) * FROM settlements ORDER BY activation, revision DESC;
