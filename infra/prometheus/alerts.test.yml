rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a replica that stops answering is down
    interval: 1m
    input_series:
      - { series: 'up{job="muster",instance="a"}', values: 1 0x4 1x5 }
      - { series: 'up{job="muster",instance="b"}', values: 1x10 }
    alert_rule_test:
      - { alertname: MusterDown, eval_time: 2m, exp_alerts: [] }
      - alertname: MusterDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: muster, instance: a }
            exp_annotations:
              summary: Muster cannot be scraped. If it is down, its pools are not being scaled.
      - { alertname: MusterDown, eval_time: 7m, exp_alerts: [] }

  - name: a target that vanishes is down
    interval: 1m
    input_series:
      - { series: 'up{job="muster",instance="a"}', values: 1 stale }
    alert_rule_test:
      - { alertname: MusterDown, eval_time: 2m, exp_alerts: [] }
      - alertname: MusterDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: muster }
            exp_annotations:
              summary: Muster cannot be scraped. If it is down, its pools are not being scaled.

  - name: lasting store errors alert, and a single one does not
    interval: 1m
    input_series:
      - { series: 'muster_store_errors_total{instance="a"}', values: 0+1x20 }
      - { series: 'muster_store_errors_total{instance="b"}', values: 0x8 1x12 }
    alert_rule_test:
      - { alertname: MusterStoreFailing, eval_time: 9m, exp_alerts: [] }
      - alertname: MusterStoreFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: Muster cannot use its state. Check the disk or the database.

  - name: a refused reload alerts until one succeeds, and one that is soon fixed does not
    interval: 1m
    input_series:
      - { series: 'muster_reload_refused{instance="a"}', values: 0 1x8 0x5 }
      - { series: 'muster_reload_refused{instance="b"}', values: 0 1x2 0x11 }
    alert_rule_test:
      - { alertname: MusterReloadRefused, eval_time: 5m, exp_alerts: [] }
      - alertname: MusterReloadRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: Muster refused a new config and still uses the old one. `muster status` says why.
      - { alertname: MusterReloadRefused, eval_time: 10m, exp_alerts: [] }

  - name: only the replica whose polls are late alerts
    interval: 1m
    input_series:
      - { series: 'muster_poll_lateness_seconds_bucket{instance="a",le="0.1"}', values: 0+50x20 }
      - { series: 'muster_poll_lateness_seconds_bucket{instance="a",le="1"}', values: 0+60x20 }
      - { series: 'muster_poll_lateness_seconds_bucket{instance="a",le="+Inf"}', values: 0+60x20 }
      - { series: 'muster_poll_lateness_seconds_bucket{instance="b",le="0.1"}', values: 0+60x20 }
      - { series: 'muster_poll_lateness_seconds_bucket{instance="b",le="1"}', values: 0+60x20 }
      - { series: 'muster_poll_lateness_seconds_bucket{instance="b",le="+Inf"}', values: 0+60x20 }
    alert_rule_test:
      - { alertname: MusterPollsLate, eval_time: 9m, exp_alerts: [] }
      - alertname: MusterPollsLate
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: Polls start late. Give Muster more CPU, or poll less often.

  - name: a pool is starved unless it is idle, served or paused
    interval: 1m
    input_series:
      - { series: 'muster_pool_waiting_tasks{pool="emails"}', values: 7x20 }
      - { series: 'muster_pool_workers{pool="emails",state="ready"}', values: 0x12 1x8 }
      - { series: 'muster_pool_workers{pool="emails",state="starting"}', values: 2x20 }
      - { series: 'muster_pool_overridden{pool="emails"}', values: 0x20 }
      - { series: 'muster_pool_waiting_tasks{pool="idle"}', values: 0x20 }
      - { series: 'muster_pool_workers{pool="idle",state="ready"}', values: 0x20 }
      - { series: 'muster_pool_waiting_tasks{pool="paused"}', values: 7x20 }
      - { series: 'muster_pool_workers{pool="paused",state="ready"}', values: 0x20 }
      - { series: 'muster_pool_overridden{pool="paused"}', values: 1x20 }
    alert_rule_test:
      - { alertname: MusterPoolStarved, eval_time: 9m, exp_alerts: [] }
      - alertname: MusterPoolStarved
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, pool: emails }
            exp_annotations:
              summary: "emails has 7 tasks waiting and no worker ready."
      - { alertname: MusterPoolStarved, eval_time: 14m, exp_alerts: [] }

  - name: a degraded pool alerts though it moves between replicas
    interval: 1m
    input_series:
      - { series: 'muster_pool_degraded{pool="emails",instance="a"}', values: 1 1 1 stale }
      - { series: 'muster_pool_degraded{pool="emails",instance="b"}', values: _ _ _ 1x4 0 }
      - { series: 'muster_pool_degraded{pool="well",instance="a"}', values: 0x10 }
    alert_rule_test:
      - { alertname: MusterPoolDegraded, eval_time: 4m, exp_alerts: [] }
      - alertname: MusterPoolDegraded
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, pool: emails }
            exp_annotations:
              summary: "Work is stuck in emails, or a source, its provider or its workers are failing."
      - { alertname: MusterPoolDegraded, eval_time: 9m, exp_alerts: [] }

  - name: refusals alert, and throttling does not
    interval: 1m
    input_series:
      - { series: 'muster_pool_provider_calls_total{pool="emails",result="permanent"}', values: 0+1x20 }
      - { series: 'muster_pool_provider_calls_total{pool="busy",result="throttled"}', values: 0+9x20 }
    alert_rule_test:
      - { alertname: MusterProviderRefusing, eval_time: 9m, exp_alerts: [] }
      - alertname: MusterProviderRefusing
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: critical, pool: emails }
            exp_annotations:
              summary: "The provider refuses calls for emails. Run `muster check`."

  - name: a full pool alerts only if tasks wait
    interval: 1m
    input_series:
      - { series: 'muster_pool_waiting_tasks{pool="emails"}', values: 7x20 }
      - { series: 'muster_pool_workers{pool="emails",state="ready"}', values: 4x20 }
      - { series: 'muster_pool_workers{pool="emails",state="starting"}', values: 1x20 }
      - { series: 'muster_pool_ceiling_workers{pool="emails"}', values: 5x20 }
      - { series: 'muster_pool_waiting_tasks{pool="coping"}', values: 0x20 }
      - { series: 'muster_pool_workers{pool="coping",state="ready"}', values: 5x20 }
      - { series: 'muster_pool_ceiling_workers{pool="coping"}', values: 5x20 }
      - { series: 'muster_pool_waiting_tasks{pool="roomy"}', values: 7x20 }
      - { series: 'muster_pool_workers{pool="roomy",state="ready"}', values: 4x20 }
      - { series: 'muster_pool_ceiling_workers{pool="roomy"}', values: 5x20 }
    alert_rule_test:
      - { alertname: MusterPoolAtCeiling, eval_time: 14m, exp_alerts: [] }
      - alertname: MusterPoolAtCeiling
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, pool: emails }
            exp_annotations:
              summary: "emails has tasks waiting and cannot grow. Raise `max` or the provider's quota."

  - name: an override alerts after four hours
    interval: 1m
    input_series:
      - { series: 'muster_pool_overridden{pool="emails"}', values: 1x250 }
      - { series: 'muster_pool_overridden{pool="resumed"}', values: 1x60 0x190 }
    alert_rule_test:
      - { alertname: MusterPoolLeftOverridden, eval_time: 3h59m, exp_alerts: [] }
      - alertname: MusterPoolLeftOverridden
        eval_time: 4h
        exp_alerts:
          - exp_labels: { severity: warning, pool: emails }
            exp_annotations:
              summary: "emails has been paused or pinned for 4 hours. `muster resume` ends that."

  - name: waits that stay over twice the target alert, and a cold start does not
    interval: 1m
    input_series:
      - { series: 'muster_pool_wait_seconds{pool="emails",certainty="measured"}', values: 9x20 }
      - { series: 'muster_pool_wait_target_seconds{pool="emails"}', values: 4x20 }
      - { series: 'muster_pool_wait_seconds{pool="patient",certainty="estimated"}', values: 9x20 }
      - { series: 'muster_pool_wait_target_seconds{pool="patient"}', values: 5x20 }
      - { series: 'muster_pool_wait_seconds{pool="cold",certainty="measured"}', values: 25x2 1x18 }
      - { series: 'muster_pool_wait_target_seconds{pool="cold"}', values: 4x20 }
    alert_rule_test:
      - { alertname: MusterPoolWaitsTooLong, eval_time: 9m, exp_alerts: [] }
      - alertname: MusterPoolWaitsTooLong
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, pool: emails, certainty: measured }
            exp_annotations:
              summary: "Tasks of emails wait up to 9 s (measured), over twice `wait_target`. Run `muster why`."

  - name: a drain that runs out alerts for half an hour, and a shrink in the blind does not
    interval: 1m
    input_series:
      - { series: 'muster_pool_risky_shrinks_total{pool="emails",cause="drain_expired"}', values: 0x5 1x40 }
      - { series: 'muster_pool_risky_shrinks_total{pool="blind",cause="in_flight_unknown"}', values: 0+1x45 }
    alert_rule_test:
      - { alertname: MusterPoolCuttingWork, eval_time: 5m, exp_alerts: [] }
      - alertname: MusterPoolCuttingWork
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, pool: emails }
            exp_annotations:
              summary: "emails shrank with tasks still in flight. Raise `drain`, or run its workers under `muster-worker`."
      - { alertname: MusterPoolCuttingWork, eval_time: 40m, exp_alerts: [] }
