CREATE INDEX muster_free ON graphile_worker._private_jobs (run_at)
  WHERE locked_at IS NULL AND attempts < max_attempts;
CREATE INDEX muster_locked ON graphile_worker._private_jobs (locked_at) WHERE locked_at IS NOT NULL;

WITH free AS NOT MATERIALIZED (
  SELECT queue_name, run_at FROM graphile_worker.jobs
  WHERE locked_at IS NULL AND attempts < max_attempts
),
running AS (
  SELECT queue_name FROM graphile_worker.jobs WHERE locked_at IS NOT NULL
  ORDER BY locked_at LIMIT 10000
),
ready AS (
  SELECT * FROM (SELECT * FROM free WHERE run_at <= now() ORDER BY run_at LIMIT 10000) AS due
  WHERE queue_name IS NULL
     OR queue_name NOT IN (SELECT queue_name FROM running WHERE queue_name IS NOT NULL)
),
soon AS (
  SELECT run_at FROM free WHERE run_at > now() AND run_at <= now() + interval '5 min'
  ORDER BY run_at LIMIT 10000
)
SELECT
  count(*) FILTER (WHERE queue_name IS NULL) + count(DISTINCT queue_name) AS waiting,
  extract(epoch FROM now() - min(run_at)) AS oldest_seconds,
  (SELECT count(*) FROM running) AS in_flight,
  (SELECT count(*) FROM soon) AS due_soon,
  (SELECT extract(epoch FROM min(run_at) - now()) FROM soon) AS next_due_seconds
FROM ready
