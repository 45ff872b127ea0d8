# Example alert rules. Only the leader reports the cluster's figures, so those rules leave out which server it is.
groups:
  - name: ashlar
    rules:
      - alert: AshlarServerDown
        expr: up{job="ashlar"} == 0 or ashlar_ready == 0
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} is down or not ready. See `cluster-admin status`." }
      - alert: AshlarNoLeader
        expr: max(ashlar_raft_leading) == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "The storage has no leader, and nothing commits. Start most of its nodes." }
      - alert: AshlarFrequentElections
        expr: max(increase(ashlar_raft_terms_total[15m])) > 5
        labels: { severity: warning }
        annotations: { summary: "The leader keeps changing. Look at the network and the nodes' Raft stores." }
      - alert: AshlarDataUnavailable
        expr: max by (group) (ashlar_group_unavailable_extents) > 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "Some extents of {{ $labels.group }} have no current copy online. Bring its disks back." }
      - alert: AshlarOneCopyLeft
        expr: max by (group) (ashlar_group_single_copy_extents) > 0
        for: 15m
        labels: { severity: critical }
        annotations: { summary: "One more failure would lose data in {{ $labels.group }}. See `cluster-admin status`." }
      - alert: AshlarDiskOffline
        expr: min by (group, disk, node) (ashlar_disk_online) == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Disk {{ $labels.disk }} on {{ $labels.node }} is offline. Bring it back, or replace it." }
      - alert: AshlarDiskErrors
        expr: increase(ashlar_disk_read_errors_total[1h]) + increase(ashlar_disk_write_errors_total[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: "Disk {{ $labels.disk }} has had I/O errors. Consider replacing it." }
      - alert: AshlarNoRoomToHeal
        expr: min by (group) (ashlar_group_usable_bytes) < 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.group }} could not restore redundancy after a failure. Add disks." }
      - alert: AshlarRebalanceBlocked
        expr: max by (group) (ashlar_rebalance_blocked) == 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The rebalance of {{ $labels.group }} cannot go on. `cluster-admin lsop` says why." }
      - alert: AshlarBadBlocks
        expr: max by (group) (ashlar_scrub_bad_blocks) > 0
        labels: { severity: critical }
        annotations: { summary: "A scrub left bad blocks in {{ $labels.group }}. Run `cluster-admin group scrub --repair`." }
      - alert: AshlarSessionsNearlyUsedUp
        expr: ashlar_sql_sessions / ashlar_sql_max_sessions > 0.9
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} is near max_connections." }
      - alert: AshlarCertificateExpiring
        expr: ashlar_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations: { summary: "The certificate of {{ $labels.instance }} expires within 30 days. Run `cluster-admin certs renew`." }
