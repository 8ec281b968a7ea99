# Rules about a replica keep its `instance`. Rules about a cell combine the replicas, so that each fires once.
groups:
  - name: cellgate-gateway
    rules:
      - alert: CellgateDown
        expr: up{job="cellgate"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Replica {{ $labels.instance }} does not answer scrapes.
          advice: Read its log, and check that Prometheus can reach its admin.listen.

      - alert: CellgateMissing
        expr: absent(up{job="cellgate"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus knows of no replica.
          advice: Check that the scrape job is named cellgate and that its discovery finds targets.

      - alert: CellgateStoreDown
        expr: cellgate_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Replica {{ $labels.instance }} cannot reach the store.
          advice: Restore Redis or the disk of state_dir; cells with budgets get 503 once their leases are spent.

      - alert: CellgateStoreWentBack
        # A replica may find the loss as it starts, before its first scrape.
        expr: cellgate_store_rollbacks_total > 0 unless cellgate_store_rollbacks_total == cellgate_store_rollbacks_total offset 15m
        labels: {severity: critical}
        annotations:
          summary: Replica {{ $labels.instance }} found that the store has lost data.
          advice: Revocations and cells were written back, but recent usage and audit entries are gone; check the store's persistence.

      - alert: CellgateStoreNearlyFull
        expr: cellgate_store_memory_ratio > 0.85
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The store of replica {{ $labels.instance }} is nearly out of memory.
          advice: Raise its maxmemory, or lower records.usage_retention.

      - alert: CellgateRecordsNotStored
        expr: cellgate_records_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Replica {{ $labels.instance }} cannot store usage and audit entries.
          advice: Restore the store or free its disk, and do not restart the replica, whose records wait in memory.

      - alert: CellgateRecordsPilingUp
        expr: cellgate_records_waiting > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 10,000 records wait in the memory of {{ $labels.instance }}.
          advice: Speed up the store, or turn receipts down for the busiest cell.

      - alert: CellgateRecordKeysUnreachable
        expr: cellgate_record_keys_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Replica {{ $labels.instance }} is keeping records without the names of actors.
          advice: Its log says why; check that every replica has the same records.keys or records.aws_keys.

      - alert: CellgateAuditEntriesLost
        expr: increase(cellgate_audit_entries_lost_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Replica {{ $labels.instance }} has dropped audit entries.
          advice: Restore or speed up the store; each chain that lost some will say how many.

      - alert: CellgateUnattributedCost
        expr: sum by (unit) (increase(cellgate_unattributed_cost_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Some {{ $labels.unit }} belong to no cell.
          advice: Look for a cell that was erased while in use, or for callers at a shared edge who have no cell.

      - alert: CellgateLoopLagging
        expr: cellgate_loop_lag_seconds > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Requests on {{ $labels.instance }} wait over 100 ms for the event loop.
          advice: Look for CPU throttling and for the noisiest cell, then add workers or replicas.

      - alert: CellgateWorkersRestarting
        expr: increase(cellgate_worker_restarts_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: Workers of {{ $labels.instance }} keep dying.
          advice: Find their exit status in the log; -9 is the memory limit or a worker that hung.

      - alert: CellgateConfigBroken
        expr: cellgate_config_broken == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The config of {{ $labels.instance }} has a fault.
          advice: Run cellgate check and mend it before the next restart, which may fail.

      - alert: CellgateBundleStale
        expr: cellgate_bundle_sync_age_seconds > 1800
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Replica {{ $labels.instance }} has had no good bundle for 30 minutes.
          advice: Its log says why; check control_plane.bundle_url, the signing key and the serial.

      - alert: CellgateLogLinesDropped
        expr: rate(cellgate_log_lines_dropped_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Replica {{ $labels.instance }} is dropping log lines.
          advice: Speed up whatever reads its output, or turn server.access_log off.

      - alert: CellgateCertificateExpiring
        expr: min(cellgate_earliest_certificate_expiry_timestamp_seconds) - time() < 7 * 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A certificate in use expires within 7 days.
          advice: Find it on the fleet dashboard or with cellgate pki list, and renew it; no restart is needed.

      - alert: CellgateNotificationMisaddressed
        expr: sum(increase(cellgate_notifications_dropped_total{cause="misaddressed"}[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: A notification with no cell, or the wrong one, was dropped.
          advice: Nobody received it. This is a fault in the gateway or a store edited by hand; the log names the cell.

      - alert: CellgateNotificationsUndeliverable
        expr: sum by (cause) (increase(cellgate_notifications_dropped_total{cause!="misaddressed"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Notifications were given up ({{ $labels.cause }}).
          advice: The log names the cell and the cause; mend its sink, and try it with `cellgate notify test`.

  - name: cellgate-cells
    rules:
      - alert: CellBackendsDown
        expr: min by (cell) (cellgate_upstreams_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A replica reaches no backend of cell {{ $labels.cell }}.
          advice: The gateway's log says whether the dial, the certificate or the health check fails.

      - alert: CellErrors
        expr: |
          sum by (cell) (rate(cellgate_requests_total{cell!="", code=~"5.."}[5m]))
            / sum by (cell) (rate(cellgate_requests_total[5m])) > 0.05
          and sum by (cell) (rate(cellgate_requests_total[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of the replies of cell {{ $labels.cell }} are 5xx.
          advice: Look at its refusals by reason; if there are none, the errors are the backend's own.

      - alert: CellOverloaded
        expr: sum by (cell) (rate(cellgate_refusals_total{cell!="", reason="overloaded"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The gateway is shedding requests of cell {{ $labels.cell }}.
          advice: Limit the noisiest cell, or raise this cell's weight, server.max_in_flight or the replicas.

      - alert: CellThrottled
        expr: |
          sum by (cell) (rate(cellgate_refusals_total{reason=~"rate_limited|too_many_in_flight"}[5m]))
            / sum by (cell) (rate(cellgate_requests_total[5m])) > 0.1
        for: 15m
        labels: {severity: info}
        annotations:
          summary: Over 10% of the requests of cell {{ $labels.cell }} exceed its quota.
          advice: Find the actor in the access log; slow it down, or raise the cell's quota.

      - alert: CellBudgetNearlySpent
        expr: max by (cell, budget) (cellgate_budget_used_ratio) >= 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Cell {{ $labels.cell }} has used 90% of its {{ $labels.budget }}.
          advice: Tell the tenant, or raise quota.budgets; once it is spent, requests get 429 until it resets.

      - alert: CellKeysFailing
        expr: max by (cell) (cellgate_keys_failing) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The keys of cell {{ $labels.cell }} cannot be fetched.
          advice: Check its identity provider; the old keys serve only until jwks_stale_max, and then tokens get 503.

      - alert: CellConfigBroken
        expr: max by (cell) (cellgate_cell_config_broken) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The definition of cell {{ $labels.cell }} has a fault.
          advice: The log names the file and key; mend it before a restart loses the last good version.
