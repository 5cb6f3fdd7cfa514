# These expect the scrape job to be called `muster`. Pools are aggregated, so that an alert goes on
# when its pool moves to another replica.
groups:
  - name: muster
    rules:
      - alert: MusterDown
        expr: up{job="muster"} == 0 or absent(up{job="muster"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Muster cannot be scraped. If it is down, its pools are not being scaled.

      - alert: MusterStoreFailing
        expr: rate(muster_store_errors_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Muster cannot use its state. Check the disk or the database.

      - alert: MusterReloadRefused
        expr: muster_reload_refused == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Muster refused a new config and still uses the old one. `muster status` says why.

      - alert: MusterPollsLate
        expr: >-
          histogram_quantile(0.99,
          sum by (job, instance, le) (rate(muster_poll_lateness_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Polls start late. Give Muster more CPU, or poll less often.

      - alert: MusterPoolStarved
        expr: >-
          max by (job, pool) (muster_pool_waiting_tasks) > 0
          and sum by (job, pool) (muster_pool_workers{state="ready"}) == 0
          unless max by (job, pool) (muster_pool_overridden) == 1
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.pool }} has {{ $value }} tasks waiting and no worker ready."

      - alert: MusterPoolDegraded
        expr: max by (job, pool) (muster_pool_degraded) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Work is stuck in {{ $labels.pool }}, or a source, its provider or its workers are failing."

      - alert: MusterPoolWaitsTooLong
        expr: >-
          max by (job, pool, certainty) (muster_pool_wait_seconds)
          > on (job, pool) group_left 2 * max by (job, pool) (muster_pool_wait_target_seconds)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Tasks of {{ $labels.pool }} wait up to {{ $value }} s ({{ $labels.certainty }}), over twice `wait_target`. Run `muster why`."

      - alert: MusterPoolCuttingWork
        expr: sum by (job, pool) (increase(muster_pool_risky_shrinks_total{cause="drain_expired"}[30m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }} shrank with tasks still in flight. Raise `drain`, or run its workers under `muster-worker`."

      - alert: MusterProviderRefusing
        expr: sum by (job, pool) (rate(muster_pool_provider_calls_total{result="permanent"}[5m])) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "The provider refuses calls for {{ $labels.pool }}. Run `muster check`."

      - alert: MusterPoolAtCeiling
        expr: >-
          max by (job, pool) (muster_pool_waiting_tasks) > 0
          and sum by (job, pool) (muster_pool_workers) >= max by (job, pool) (muster_pool_ceiling_workers)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }} has tasks waiting and cannot grow. Raise `max` or the provider's quota."

      - alert: MusterPoolLeftOverridden
        expr: max by (job, pool) (muster_pool_overridden) == 1
        for: 4h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }} has been paused or pinned for 4 hours. `muster resume` ends that."
