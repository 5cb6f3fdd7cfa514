CREATE INDEX muster_jobs ON procrastinate_jobs
  (queue_name, status, coalesce(scheduled_at, '-infinity')) WHERE status IN ('todo', 'doing');

WITH jobs AS NOT MATERIALIZED (
  SELECT status, lock, coalesce(scheduled_at, '-infinity') AS due
  FROM procrastinate_jobs WHERE queue_name = 'emails'
),
ready AS (SELECT lock FROM jobs WHERE status = 'todo' AND due <= now() ORDER BY due LIMIT 10000),
running AS (SELECT lock FROM jobs WHERE status = 'doing' ORDER BY due LIMIT 10000),
soon AS (
  SELECT due FROM jobs WHERE status = 'todo' AND due > now() AND due <= now() + interval '5 min'
  ORDER BY due LIMIT 10000
)
SELECT
  (SELECT count(*) FILTER (WHERE lock IS NULL) + count(DISTINCT lock)
     FILTER (WHERE lock NOT IN (SELECT lock FROM running WHERE lock IS NOT NULL))
   FROM ready) AS waiting,
  (SELECT count(*) FROM running) AS in_flight,
  (SELECT count(*) FROM soon) AS due_soon,
  (SELECT extract(epoch FROM min(due) - now()) FROM soon) AS next_due_seconds
