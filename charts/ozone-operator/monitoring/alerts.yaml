# Prometheus can load this file as it is. docs/monitoring.md lists the target labels that it needs.
# Recon's gauges are aggregated, so that replacing its pod neither doubles an alert nor starts its wait anew.
groups:
  - name: ozone
    rules:
      - alert: OzoneDataLost
        expr: max by (namespace, cluster) (ozone_cluster_data_safety{verdict="lost"}) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Some objects in {{ $labels.namespace }}/{{ $labels.cluster }} cannot be read."
          runbook_url: docs/runbooks.md#ozonedatalost

      - alert: OzoneDataAtRisk
        expr: max by (namespace, cluster) (ozone_cluster_data_safety{verdict="at_risk"}) == 1
        # The store repairs most of this by itself.
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Some data in {{ $labels.namespace }}/{{ $labels.cluster }} has too few good copies."
          runbook_url: docs/runbooks.md#ozonedataatrisk

      - alert: OzoneWritesFail
        expr: max by (namespace, cluster) (ozone_cluster_writable) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cluster }} takes no writes."
          runbook_url: docs/runbooks.md#ozonewritesfail

      - alert: OzoneNoLeader
        # From the targets, since members that are down export nothing.
        expr: |
          count by (namespace, cluster, role) (up{job="ozone", role=~"scm|om"})
            unless max by (namespace, cluster, role) (ozone_raft_leader) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.role }} group of {{ $labels.namespace }}/{{ $labels.cluster }} has no leader."
          runbook_url: docs/runbooks.md#ozonenoleader

      - alert: OzoneNoGateway
        # With no gateway, nothing counts the requests that fail.
        expr: |
          count by (namespace, cluster) (up{job="ozone"})
            unless max by (namespace, cluster) (up{job="ozone", role="s3g"}) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No S3 gateway of {{ $labels.namespace }}/{{ $labels.cluster }} answers."
          runbook_url: docs/runbooks.md#ozonenogateway

      - alert: OzoneS3Errors
        # 501 answers a client that asks for a feature that the store lacks.
        expr: |
          sum by (namespace, cluster) (rate(ozone_s3_requests_total{status=~"5..", status!="501"}[5m]))
            / sum by (namespace, cluster) (rate(ozone_s3_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the S3 requests to {{ $labels.namespace }}/{{ $labels.cluster }} fail."
          runbook_url: docs/runbooks.md#ozones3errors

      - alert: OzoneNodeDown
        expr: |
          max by (namespace, cluster, node) (ozone_cluster_node_up) == 0
            unless max by (namespace, cluster, node) (ozone_cluster_node_excused) == 1
        # A gateway or Recon that was replaced is listed as down for ten minutes.
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} of {{ $labels.namespace }}/{{ $labels.cluster }} is down."
          runbook_url: docs/runbooks.md#ozonenodedown

      - alert: OzoneVolumeFailed
        expr: max by (namespace, cluster, node, volume) (ozone_cluster_volume_failed) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The volume {{ $labels.volume }} of {{ $labels.namespace }}/{{ $labels.node }} has failed."
          runbook_url: docs/runbooks.md#ozonevolumefailed

      - alert: OzoneLowSpace
        # The same share as the OzoneCluster's condition LowSpace.
        expr: |
          max by (namespace, cluster) (ozone_cluster_capacity_bytes{kind="free"})
            / max by (namespace, cluster) (ozone_cluster_capacity_bytes{kind="total"}) < 0.15
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cluster }} has under 15% of its space left."
          runbook_url: docs/runbooks.md#ozonelowspace

      - alert: OzoneMetadataDiskLow
        expr: max by (namespace, cluster, pod) (ozone_raft_disk_level) >= 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.namespace }}/{{ $labels.pod }} is running out of space."
          runbook_url: docs/runbooks.md#ozonemetadatadisklow

      - alert: OzoneMetadataDamaged
        expr: max by (namespace, cluster, pod) (ozone_raft_damaged) == 1
        # A member whose peers work rebuilds by itself.
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The metadata of {{ $labels.namespace }}/{{ $labels.pod }} is damaged, and it cannot rebuild."
          runbook_url: docs/runbooks.md#ozonemetadatadamaged

      - alert: OzoneMetadataDiverged
        expr: max by (namespace, cluster, role) (ozone_raft_differing_members) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.role }} members of {{ $labels.namespace }}/{{ $labels.cluster }} hold different metadata."
          runbook_url: docs/runbooks.md#ozonemetadatadiverged

      - alert: OzoneClockSkew
        expr: |
          max by (namespace, cluster, pod) (abs(ozone_raft_wall_clock_seconds - timestamp(ozone_raft_wall_clock_seconds)))
            > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.namespace }}/{{ $labels.pod }} is over a minute from that of Prometheus."
          runbook_url: docs/runbooks.md#ozoneclockskew

      - alert: OzoneScanOverdue
        # The verdict allows for a longer recon.scan-interval, and covers a first scan that never ends.
        expr: |
          max by (namespace, cluster) (ozone_cluster_data_safety{verdict="unknown"}) == 1
            unless time() - max by (namespace, cluster) (ozone_cluster_scan_finished_timestamp_seconds) < 2 * 86400
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cluster }} has no recent scan for missing keys."
          runbook_url: docs/runbooks.md#ozonescanoverdue

      - alert: OzoneBalancingStalled
        expr: >-
          max by (namespace, cluster) (ozone_scm_balancer_state{state=~"paused|stuck"}) == 1
          and max by (namespace, cluster) (ozone_scm_unbalanced_datanodes) > 0
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "The datanodes of {{ $labels.namespace }}/{{ $labels.cluster }} are uneven, and nothing has moved for a day."
          runbook_url: docs/runbooks.md#ozonebalancingstalled

      - alert: OzoneSnapshotsLate
        expr: max by (namespace, cluster) (ozone_om_late_snapshots) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Scheduled snapshots in {{ $labels.namespace }}/{{ $labels.cluster }} are not being taken."
          runbook_url: docs/runbooks.md#ozonesnapshotslate

      - alert: OzoneUpgradeNotFinalized
        expr: max by (namespace, cluster) (ozone_cluster_upgrade_in_progress) == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "The upgrade of {{ $labels.namespace }}/{{ $labels.cluster }} began over a day ago."
          runbook_url: docs/runbooks.md#ozoneupgradenotfinalized

      - alert: OzoneMasterKeyMissing
        expr: max by (namespace, cluster) (ozone_om_master_key_missing) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "An OM of {{ $labels.namespace }}/{{ $labels.cluster }} has lost its master key, and could not start again."
          runbook_url: docs/runbooks.md#ozonemasterkeymissing

      - alert: OzoneCertificateExpiring
        expr: min by (namespace, cluster, role) (ozone_certificate_expiry_timestamp_seconds) - time() < 7 * 86400
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.role }} certificate of {{ $labels.namespace }}/{{ $labels.cluster }} has under a week left."
          runbook_url: docs/runbooks.md#ozonecertificateexpiring

      - alert: OzoneDecryptionFails
        expr: sum by (namespace, cluster) (increase(ozone_s3_undecryptable_reads_total[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "An object of {{ $labels.namespace }}/{{ $labels.cluster }} passed its checksums and could not be decrypted."
          runbook_url: docs/runbooks.md#ozonedecryptionfails

      - alert: OzoneAuditRecordsDropped
        expr: sum by (namespace, cluster, pod) (increase(ozone_audit_dropped_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has left requests out of its audit log."
          runbook_url: docs/runbooks.md#ozoneauditrecordsdropped

      - alert: OzoneReconAbsent
        expr: count by (namespace, cluster) (up{job="ozone"}) unless count by (namespace, cluster) (ozone_cluster_healthy)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Recon of {{ $labels.namespace }}/{{ $labels.cluster }} does not report, so most alerts cannot fire."
          runbook_url: docs/runbooks.md#ozonereconabsent

      - alert: OzoneOperatorAbsent
        expr: absent(ozone_operator_leader == 1)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: No replica of ozone-operator leads.
          runbook_url: docs/runbooks.md#ozoneoperatorabsent

      - alert: OzoneIdentityLost
        expr: max by (resource_namespace, name) (ozone_operator_condition{kind="OzoneCluster", type="Ready", reason=~"IdentityLost|IdentityInvalid|AwaitingRestore"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The identity Secret of {{ $labels.resource_namespace }}/{{ $labels.name }} is gone or unusable."
          runbook_url: docs/runbooks.md#ozoneidentitylost

      - alert: OzoneRolloutHalted
        expr: max by (resource_namespace, name) (ozone_operator_condition{kind="OzoneCluster", type="UpToDate", reason="Halted"})
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The rollout of {{ $labels.resource_namespace }}/{{ $labels.name }} has halted."
          runbook_url: docs/runbooks.md#ozonerollouthalted

      - alert: OzoneBackupFailed
        expr: max by (resource_namespace, name) (ozone_operator_condition{kind="OzoneBackup", type="Failed", status="True"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The latest backup of the OzoneBackup {{ $labels.resource_namespace }}/{{ $labels.name }} has failed."
          runbook_url: docs/runbooks.md#ozonebackupfailed

      - alert: OzoneBackupLate
        expr: max by (resource_namespace, name) (ozone_operator_condition{kind="OzoneBackup", type="Late", status="True"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A backup of the OzoneBackup {{ $labels.resource_namespace }}/{{ $labels.name }} is overdue."
          runbook_url: docs/runbooks.md#ozonebackuplate

      - alert: OzoneResourceNotReady
        expr: max by (kind, resource_namespace, name) (ozone_operator_condition{type=~"Ready|Complete", status!="True", reason!~"Suspended|Paused"})
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.kind }} {{ $labels.resource_namespace }}/{{ $labels.name }} has not been ready or complete for an hour."
          runbook_url: docs/runbooks.md#ozoneresourcenotready
