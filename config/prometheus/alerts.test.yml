# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: CellgateDown - only the replica that is down
    interval: 1m
    input_series:
      - series: up{instance="a", job="cellgate"}
        values: 1 0x10
      - series: up{instance="b", job="cellgate"}
        values: 1x11
      - series: up{instance="c", job="other"}
        values: 0x11
    alert_rule_test:
      - {alertname: CellgateDown, eval_time: 2m, exp_alerts: []}
      - alertname: CellgateDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: cellgate}
            exp_annotations:
              summary: Replica a does not answer scrapes.
              advice: Read its log, and check that Prometheus can reach its admin.listen.

  - name: CellgateMissing - once the last target has gone
    interval: 1m
    input_series:
      - series: up{instance="a", job="cellgate"}
        values: 1x9 stale
    alert_rule_test:
      - {alertname: CellgateMissing, eval_time: 9m, exp_alerts: []}
      - alertname: CellgateMissing
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: cellgate}
            exp_annotations:
              summary: Prometheus knows of no replica.
              advice: Check that the scrape job is named cellgate and that its discovery finds targets.

  - name: CellgateStoreDown - an outage, but not a blip
    interval: 1m
    input_series:
      - series: cellgate_store_up{instance="a"}
        values: 1 0 1 1 0x10
      - series: cellgate_store_up{instance="b"}
        values: 1x14
    alert_rule_test:
      - {alertname: CellgateStoreDown, eval_time: 2m, exp_alerts: []}
      - alertname: CellgateStoreDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: Replica a cannot reach the store.
              advice: Restore Redis or the disk of state_dir; cells with budgets get 503 once their leases are spent.

  - name: CellgateStoreWentBack - while a replica runs, or as it starts
    interval: 1m
    input_series:
      - series: cellgate_store_rollbacks_total{instance="a"}
        values: 0x20 1x40
      - series: cellgate_store_rollbacks_total{instance="b"}
        values: _x20 1x40
    alert_rule_test:
      - {alertname: CellgateStoreWentBack, eval_time: 19m, exp_alerts: []}
      - alertname: CellgateStoreWentBack
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: Replica a found that the store has lost data.
              advice: Revocations and cells were written back, but recent usage and audit entries are gone; check the store's persistence.
          - exp_labels: {severity: critical, instance: b}
            exp_annotations:
              summary: Replica b found that the store has lost data.
              advice: Revocations and cells were written back, but recent usage and audit entries are gone; check the store's persistence.
      - {alertname: CellgateStoreWentBack, eval_time: 45m, exp_alerts: []}

  - name: CellgateStoreNearlyFull - only if trimming does not help
    interval: 1m
    input_series:
      - series: cellgate_store_memory_ratio{instance="a"}
        values: 0.9x10
      - series: cellgate_store_memory_ratio{instance="b"}
        values: 0.9 0.7 0.8x9
    alert_rule_test:
      - {alertname: CellgateStoreNearlyFull, eval_time: 2m, exp_alerts: []}
      - alertname: CellgateStoreNearlyFull
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The store of replica a is nearly out of memory.
              advice: Raise its maxmemory, or lower records.usage_retention.

  - name: CellgateLoopLagging - lasting lag, but not one stall
    interval: 1m
    input_series:
      - series: cellgate_loop_lag_seconds{instance="a"}
        values: 0.2x20
      - series: cellgate_loop_lag_seconds{instance="b"}
        values: 0.01x10 2 0.01x9
    alert_rule_test:
      - {alertname: CellgateLoopLagging, eval_time: 9m, exp_alerts: []}
      - alertname: CellgateLoopLagging
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Requests on a wait over 100 ms for the event loop.
              advice: Look for CPU throttling and for the noisiest cell, then add workers or replicas.

  - name: CellgateWorkersRestarting - repeated deaths, but not one
    interval: 1m
    input_series:
      - series: cellgate_worker_restarts_total{instance="a"}
        values: 0x15 1+1x5
      - series: cellgate_worker_restarts_total{instance="b"}
        values: 0x15 1x5
    alert_rule_test:
      - {alertname: CellgateWorkersRestarting, eval_time: 16m, exp_alerts: []}
      - alertname: CellgateWorkersRestarting
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Workers of a keep dying.
              advice: Find their exit status in the log; -9 is the memory limit or a worker that hung.

  - name: CellgateConfigBroken - a fault that is not mended
    interval: 1m
    input_series:
      - series: cellgate_config_broken{instance="a"}
        values: 1x10
      - series: cellgate_config_broken{instance="b"}
        values: 1 1 0x8
    alert_rule_test:
      - {alertname: CellgateConfigBroken, eval_time: 4m, exp_alerts: []}
      - alertname: CellgateConfigBroken
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The config of a has a fault.
              advice: Run cellgate check and mend it before the next restart, which may fail.

  - name: CellgateBundleStale - only the replica that cannot pull
    interval: 1m
    input_series:
      - series: cellgate_bundle_sync_age_seconds{instance="a"}
        values: 0+60x40
      - series: cellgate_bundle_sync_age_seconds{instance="b"}
        values: 200x40
    alert_rule_test:
      - {alertname: CellgateBundleStale, eval_time: 30m, exp_alerts: []}
      - alertname: CellgateBundleStale
        eval_time: 37m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Replica a has had no good bundle for 30 minutes.
              advice: Its log says why; check control_plane.bundle_url, the signing key and the serial.

  - name: CellgateLogLinesDropped - steady loss, but not one burst
    interval: 1m
    input_series:
      - series: cellgate_log_lines_dropped_total{instance="a"}
        values: 0+50x20
      - series: cellgate_log_lines_dropped_total{instance="b"}
        values: 0 900x19
    alert_rule_test:
      - {alertname: CellgateLogLinesDropped, eval_time: 9m, exp_alerts: []}
      - alertname: CellgateLogLinesDropped
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Replica a is dropping log lines.
              advice: Speed up whatever reads its output, or turn server.access_log off.

  - name: CellgateCertificateExpiring - once, for the earliest of all replicas
    interval: 1m
    input_series:
      - series: cellgate_earliest_certificate_expiry_timestamp_seconds{instance="a"}
        values: 605400x20
      - series: cellgate_earliest_certificate_expiry_timestamp_seconds{instance="b"}
        values: 9000000x20
    alert_rule_test:
      - {alertname: CellgateCertificateExpiring, eval_time: 10m, exp_alerts: []}
      - alertname: CellgateCertificateExpiring
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A certificate in use expires within 7 days.
              advice: Find it on the fleet dashboard or with cellgate pki list, and renew it; no restart is needed.

  - name: CellBackendsDown - one replica that reaches none is enough
    interval: 1m
    input_series:
      - series: cellgate_upstreams_up{instance="a", cell="acme"}
        values: 0x10
      - series: cellgate_upstreams_up{instance="b", cell="acme"}
        values: 2x10
      - series: cellgate_upstreams_up{instance="a", cell="calm"}
        values: 1x10
    alert_rule_test:
      - {alertname: CellBackendsDown, eval_time: 1m, exp_alerts: []}
      - alertname: CellBackendsDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, cell: acme}
            exp_annotations:
              summary: A replica reaches no backend of cell acme.
              advice: The gateway's log says whether the dial, the certificate or the health check fails.

  - name: CellErrors - by the share over all replicas, and not for a trickle
    interval: 1m
    input_series:
      - series: cellgate_requests_total{instance="a", cell="acme", code="5xx"}
        values: 0+30x20
      - series: cellgate_requests_total{instance="b", cell="acme", code="200"}
        values: 0+60x20
      - series: cellgate_requests_total{instance="a", cell="calm", code="502"}
        values: 0+30x20
      - series: cellgate_requests_total{instance="b", cell="calm", code="200"}
        values: 0+6000x20
      - series: cellgate_requests_total{instance="a", cell="idle", code="500"}
        values: 0+1x20
    alert_rule_test:
      - {alertname: CellErrors, eval_time: 9m, exp_alerts: []}
      - alertname: CellErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, cell: acme}
            exp_annotations:
              summary: Over 5% of the replies of cell acme are 5xx.
              advice: Look at its refusals by reason; if there are none, the errors are the backend's own.

  - name: CellOverloaded - once for a cell, and only for shedding
    interval: 1m
    input_series:
      - series: cellgate_refusals_total{instance="a", cell="acme", reason="overloaded"}
        values: 0+9x20
      - series: cellgate_refusals_total{instance="b", cell="acme", reason="overloaded"}
        values: 0+9x20
      - series: cellgate_refusals_total{instance="a", cell="calm", reason="invalid_token"}
        values: 0+9x20
    alert_rule_test:
      - {alertname: CellOverloaded, eval_time: 9m, exp_alerts: []}
      - alertname: CellOverloaded
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, cell: acme}
            exp_annotations:
              summary: The gateway is shedding requests of cell acme.
              advice: Limit the noisiest cell, or raise this cell's weight, server.max_in_flight or the replicas.

  - name: CellThrottled - by the share over all replicas
    interval: 1m
    input_series:
      - series: cellgate_refusals_total{instance="a", cell="acme", reason="rate_limited"}
        values: 0+60x20
      - series: cellgate_requests_total{instance="a", cell="acme", code="429"}
        values: 0+60x20
      - series: cellgate_requests_total{instance="b", cell="acme", code="200"}
        values: 0+60x20
      - series: cellgate_refusals_total{instance="a", cell="calm", reason="rate_limited"}
        values: 0+60x20
      - series: cellgate_requests_total{instance="a", cell="calm", code="429"}
        values: 0+60x20
      - series: cellgate_requests_total{instance="b", cell="calm", code="200"}
        values: 0+6000x20
    alert_rule_test:
      - {alertname: CellThrottled, eval_time: 14m, exp_alerts: []}
      - alertname: CellThrottled
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: info, cell: acme}
            exp_annotations:
              summary: Over 10% of the requests of cell acme exceed its quota.
              advice: Find the actor in the access log; slow it down, or raise the cell's quota.

  - name: CellBudgetNearlySpent - the replicas' views of one budget are not added
    interval: 1m
    input_series:
      - series: cellgate_budget_used_ratio{instance="a", cell="acme", budget="usd/month"}
        values: 0.92x10
      - series: cellgate_budget_used_ratio{instance="b", cell="acme", budget="usd/month"}
        values: 0.88x10
      - series: cellgate_budget_used_ratio{instance="a", cell="calm", budget="usd/month"}
        values: 0.6x10
      - series: cellgate_budget_used_ratio{instance="b", cell="calm", budget="usd/month"}
        values: 0.6x10
    alert_rule_test:
      - {alertname: CellBudgetNearlySpent, eval_time: 4m, exp_alerts: []}
      - alertname: CellBudgetNearlySpent
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, cell: acme, budget: usd/month}
            exp_annotations:
              summary: Cell acme has used 90% of its usd/month.
              advice: Tell the tenant, or raise quota.budgets; once it is spent, requests get 429 until it resets.

  - name: CellKeysFailing - one failing replica is enough
    interval: 1m
    input_series:
      - series: cellgate_keys_failing{instance="a", cell="acme"}
        values: 1x20
      - series: cellgate_keys_failing{instance="b", cell="acme"}
        values: 0x20
      - series: cellgate_keys_failing{instance="a", cell="calm"}
        values: 1x5 0x14
    alert_rule_test:
      - {alertname: CellKeysFailing, eval_time: 14m, exp_alerts: []}
      - alertname: CellKeysFailing
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, cell: acme}
            exp_annotations:
              summary: The keys of cell acme cannot be fetched.
              advice: Check its identity provider; the old keys serve only until jwks_stale_max, and then tokens get 503.

  - name: CellConfigBroken - once for a cell, and not if it is soon mended
    interval: 1m
    input_series:
      - series: cellgate_cell_config_broken{instance="a", cell="acme"}
        values: 1x10
      - series: cellgate_cell_config_broken{instance="b", cell="acme"}
        values: 1x10
      - series: cellgate_cell_config_broken{instance="a", cell="calm"}
        values: 1 1 stale
    alert_rule_test:
      - {alertname: CellConfigBroken, eval_time: 4m, exp_alerts: []}
      - alertname: CellConfigBroken
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, cell: acme}
            exp_annotations:
              summary: The definition of cell acme has a fault.
              advice: The log names the file and key; mend it before a restart loses the last good version.

  - name: CellgateRecordsNotStored - not for a passing trouble
    interval: 1m
    input_series:
      - series: cellgate_records_up{instance="a"}
        values: 0x20
      - series: cellgate_records_up{instance="b"}
        values: 1 0 1x18
    alert_rule_test:
      - {alertname: CellgateRecordsNotStored, eval_time: 1m, exp_alerts: []}
      - alertname: CellgateRecordsNotStored
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: Replica a cannot store usage and audit entries.
              advice: Restore the store or free its disk, and do not restart the replica, whose records wait in memory.

  - name: CellgateRecordsPilingUp - not for a passing trouble
    interval: 1m
    input_series:
      - series: cellgate_records_waiting{instance="a"}
        values: 20000x20
      - series: cellgate_records_waiting{instance="b"}
        values: 20000x3 50x16
    alert_rule_test:
      - {alertname: CellgateRecordsPilingUp, eval_time: 9m, exp_alerts: []}
      - alertname: CellgateRecordsPilingUp
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: Over 10,000 records wait in the memory of a.
              advice: Speed up the store, or turn receipts down for the busiest cell.

  - name: CellgateRecordKeysUnreachable - not for a passing trouble
    interval: 1m
    input_series:
      - series: cellgate_record_keys_up{instance="a"}
        values: 0x20
      - series: cellgate_record_keys_up{instance="b"}
        values: 1 0 1x18
    alert_rule_test:
      - {alertname: CellgateRecordKeysUnreachable, eval_time: 1m, exp_alerts: []}
      - alertname: CellgateRecordKeysUnreachable
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: Replica a is keeping records without the names of actors.
              advice: Its log says why; check that every replica has the same records.keys or records.aws_keys.

  - name: CellgateAuditEntriesLost - only while the count is rising
    interval: 1m
    input_series:
      - series: cellgate_audit_entries_lost_total{instance="a"}
        values: 0x4 7x15
      - series: cellgate_audit_entries_lost_total{instance="b"}
        values: 7x20
    alert_rule_test:
      - {alertname: CellgateAuditEntriesLost, eval_time: 1m, exp_alerts: []}
      - alertname: CellgateAuditEntriesLost
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: Replica a has dropped audit entries.
              advice: Restore or speed up the store; each chain that lost some will say how many.

  - name: CellgateUnattributedCost - only while the count is rising
    interval: 1m
    input_series:
      - series: cellgate_unattributed_cost_total{instance="a", unit="tokens"}
        values: 0x4 7x15
      - series: cellgate_unattributed_cost_total{instance="a", unit="usd"}
        values: 7x20
    alert_rule_test:
      - {alertname: CellgateUnattributedCost, eval_time: 1m, exp_alerts: []}
      - alertname: CellgateUnattributedCost
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, unit: tokens}
            exp_annotations:
              summary: Some tokens belong to no cell.
              advice: Look for a cell that was erased while in use, or for callers at a shared edge who have no cell.

  - name: Dropped notifications - each cause raises its own alert, for an hour
    interval: 1m
    input_series:
      - series: cellgate_notifications_dropped_total{instance="a", cause="misaddressed"}
        values: 0x10 1x90
      - series: cellgate_notifications_dropped_total{instance="a", cause="refused"}
        values: 0x20 2x80
      - series: cellgate_notifications_dropped_total{instance="a", cause="expired"}
        values: 0x100
    alert_rule_test:
      - {alertname: CellgateNotificationMisaddressed, eval_time: 9m, exp_alerts: []}
      - alertname: CellgateNotificationMisaddressed
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A notification with no cell, or the wrong one, was dropped.
              advice: Nobody received it. This is a fault in the gateway or a store edited by hand; the log names the cell.
      - {alertname: CellgateNotificationMisaddressed, eval_time: 75m, exp_alerts: []}
      - {alertname: CellgateNotificationsUndeliverable, eval_time: 12m, exp_alerts: []}
      - alertname: CellgateNotificationsUndeliverable
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, cause: refused}
            exp_annotations:
              summary: Notifications were given up (refused).
              advice: The log names the cell and the cause; mend its sink, and try it with `cellgate notify test`.
