# For `promtool test rules`. In each test the cluster `sick` must raise the alert once it has waited, and no other may.
rule_files: [../../../../charts/ozone-operator/monitoring/alerts.yaml]
tests:
  - name: OzoneDataLost
    interval: 1m
    input_series:
      - {series: 'ozone_cluster_data_safety{cluster="sick", verdict="lost"}', values: 1x10}
      - {series: 'ozone_cluster_data_safety{cluster="well", verdict="lost"}', values: 0x10}
      - {series: 'ozone_cluster_data_safety{cluster="well", verdict="safe"}', values: 1x10}
    promql_expr_test:
      - expr: &OzoneDataLost count by (cluster) (ALERTS{alertname="OzoneDataLost", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - {expr: *OzoneDataLost, eval_time: 2m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneDataAtRisk
    interval: 1m
    input_series:
      # Recon's pod is replaced meanwhile.
      - {series: 'ozone_cluster_data_safety{cluster="sick", verdict="at_risk", pod="old"}', values: 1x20 stale}
      - {series: 'ozone_cluster_data_safety{cluster="sick", verdict="at_risk", pod="new"}', values: _x20 1x20}
      - {series: 'ozone_cluster_data_safety{cluster="healed", verdict="at_risk"}', values: 1x20 0x20}
    promql_expr_test:
      - expr: &OzoneDataAtRisk count by (cluster) (ALERTS{alertname="OzoneDataAtRisk", alertstate="firing"})
        eval_time: 29m
        exp_samples: []
      - {expr: *OzoneDataAtRisk, eval_time: 30m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneWritesFail
    interval: 1m
    input_series:
      - {series: 'ozone_cluster_writable{cluster="sick"}', values: 0x10}
      - {series: 'ozone_cluster_writable{cluster="well"}', values: 1x10}
    promql_expr_test:
      - expr: &OzoneWritesFail count by (cluster) (ALERTS{alertname="OzoneWritesFail", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - {expr: *OzoneWritesFail, eval_time: 5m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneNoLeader
    interval: 1m
    input_series:
      - {series: 'up{cluster="sick", job="ozone", role="om"}', values: 1x10}
      - {series: 'ozone_raft_leader{cluster="sick", role="om"}', values: 0x10}
      - {series: 'up{cluster="sick", job="ozone", role="datanode"}', values: 1x10}
      - {series: 'up{cluster="sick", job="ozone", role="scm", pod="a"}', values: 1x10}
      - {series: 'ozone_raft_leader{cluster="sick", role="scm", pod="a"}', values: 1x10}
      - {series: 'ozone_raft_leader{cluster="sick", role="scm", pod="b"}', values: 0x10}
    promql_expr_test:
      - expr: &OzoneNoLeader count by (cluster, role) (ALERTS{alertname="OzoneNoLeader", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - {expr: *OzoneNoLeader, eval_time: 2m, exp_samples: [{labels: '{cluster="sick", role="om"}', value: 1}]}

  - name: OzoneNoLeader
    interval: 1m
    input_series:
      # Every member is down.
      - {series: 'up{cluster="sick", job="ozone", role="scm"}', values: 0x10}
    promql_expr_test:
      - expr: &NoMembers count by (cluster, role) (ALERTS{alertname="OzoneNoLeader", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - {expr: *NoMembers, eval_time: 2m, exp_samples: [{labels: '{cluster="sick", role="scm"}', value: 1}]}

  - name: OzoneNoGateway
    interval: 1m
    input_series:
      - {series: 'up{cluster="sick", job="ozone", role="om"}', values: 1x10}
      - {series: 'up{cluster="sick", job="ozone", role="s3g"}', values: 0x10}
      - {series: 'up{cluster="well", job="ozone", role="s3g", pod="a"}', values: 0x10}
      - {series: 'up{cluster="well", job="ozone", role="s3g", pod="b"}', values: 1x10}
    promql_expr_test:
      - expr: &OzoneNoGateway count by (cluster) (ALERTS{alertname="OzoneNoGateway", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - {expr: *OzoneNoGateway, eval_time: 5m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneS3Errors
    interval: 1m
    input_series:
      - {series: 'ozone_s3_requests_total{cluster="sick", status="200"}', values: 0+90x20}
      - {series: 'ozone_s3_requests_total{cluster="sick", status="503"}', values: 0+10x20}
      - {series: 'ozone_s3_requests_total{cluster="well", status="200"}', values: 0+90x20}
      - {series: 'ozone_s3_requests_total{cluster="well", status="404"}', values: 0+50x20}
      - {series: 'ozone_s3_requests_total{cluster="well", status="501"}', values: 0+50x20}
      - {series: 'ozone_s3_requests_total{cluster="well", status="500"}', values: 0+1x20}
      - {series: 'ozone_s3_requests_total{cluster="idle", status="500"}', values: 7x20}
    promql_expr_test:
      - expr: &OzoneS3Errors count by (cluster) (ALERTS{alertname="OzoneS3Errors", alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - {expr: *OzoneS3Errors, eval_time: 12m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneNodeDown
    interval: 1m
    input_series:
      - {series: 'ozone_cluster_node_up{cluster="sick", node="down"}', values: 0x20}
      - {series: 'ozone_cluster_node_excused{cluster="sick", node="down"}', values: 0x20}
      - {series: 'ozone_cluster_node_up{cluster="sick", node="up"}', values: 1x20}
      - {series: 'ozone_cluster_node_up{cluster="sick", node="in-maintenance"}', values: 0x20}
      - {series: 'ozone_cluster_node_excused{cluster="sick", node="in-maintenance"}', values: 1x20}
      - {series: 'ozone_cluster_node_up{cluster="sick", node="replaced-gateway"}', values: 0x10 stale}
    promql_expr_test:
      - expr: &OzoneNodeDown count by (cluster, node) (ALERTS{alertname="OzoneNodeDown", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - {expr: *OzoneNodeDown, eval_time: 15m, exp_samples: [{labels: '{cluster="sick", node="down"}', value: 1}]}

  - name: OzoneVolumeFailed
    interval: 1m
    input_series:
      - {series: 'ozone_cluster_volume_failed{cluster="sick", node="dn-0", volume="/a"}', values: 1x10}
      - {series: 'ozone_cluster_volume_failed{cluster="sick", node="dn-0", volume="/b"}', values: 0x10}
    promql_expr_test:
      - expr: &OzoneVolumeFailed count by (cluster, node, volume) (ALERTS{alertname="OzoneVolumeFailed", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - {expr: *OzoneVolumeFailed, eval_time: 5m, exp_samples: [{labels: '{cluster="sick", node="dn-0", volume="/a"}', value: 1}]}

  - name: OzoneLowSpace
    interval: 1m
    input_series:
      - {series: 'ozone_cluster_capacity_bytes{cluster="sick", kind="free"}', values: 14x20}
      - {series: 'ozone_cluster_capacity_bytes{cluster="sick", kind="total"}', values: 100x20}
      - {series: 'ozone_cluster_capacity_bytes{cluster="well", kind="free"}', values: 15x20}
      - {series: 'ozone_cluster_capacity_bytes{cluster="well", kind="total"}', values: 100x20}
      - {series: 'ozone_cluster_capacity_bytes{cluster="no-datanodes", kind="free"}', values: 0x20}
      - {series: 'ozone_cluster_capacity_bytes{cluster="no-datanodes", kind="total"}', values: 0x20}
    promql_expr_test:
      - expr: &OzoneLowSpace count by (cluster) (ALERTS{alertname="OzoneLowSpace", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - {expr: *OzoneLowSpace, eval_time: 15m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneMetadataDiskLow
    interval: 1m
    input_series:
      - {series: 'ozone_raft_disk_level{cluster="sick"}', values: 1x10}
      - {series: 'ozone_raft_disk_level{cluster="well"}', values: 0x10}
    promql_expr_test:
      - expr: &OzoneMetadataDiskLow count by (cluster) (ALERTS{alertname="OzoneMetadataDiskLow", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - {expr: *OzoneMetadataDiskLow, eval_time: 5m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneMetadataDamaged
    interval: 1m
    input_series:
      - {series: 'ozone_raft_damaged{cluster="sick"}', values: 1x10}
      - {series: 'ozone_raft_damaged{cluster="well"}', values: 0x10}
    promql_expr_test:
      - expr: &OzoneMetadataDamaged count by (cluster) (ALERTS{alertname="OzoneMetadataDamaged", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - {expr: *OzoneMetadataDamaged, eval_time: 5m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneMetadataDiverged
    interval: 1m
    input_series:
      - {series: 'ozone_raft_differing_members{cluster="sick"}', values: 2x10}
      - {series: 'ozone_raft_differing_members{cluster="well"}', values: 0x10}
    promql_expr_test:
      - expr: &OzoneMetadataDiverged count by (cluster) (ALERTS{alertname="OzoneMetadataDiverged", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - {expr: *OzoneMetadataDiverged, eval_time: 5m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneClockSkew
    interval: 1m
    input_series:
      - {series: 'ozone_raft_wall_clock_seconds{cluster="sick"}', values: 600+60x10}
      - {series: 'ozone_raft_wall_clock_seconds{cluster="well"}', values: 2+60x10}
    promql_expr_test:
      - expr: &OzoneClockSkew count by (cluster) (ALERTS{alertname="OzoneClockSkew", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - {expr: *OzoneClockSkew, eval_time: 5m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneScanOverdue
    interval: 1m
    input_series:
      # The clock starts at 0.
      - {series: 'ozone_cluster_data_safety{cluster="sick", verdict="unknown"}', values: 1x400}
      - {series: 'ozone_cluster_scan_finished_timestamp_seconds{cluster="sick"}', values: -200000x400}
      - {series: 'ozone_cluster_data_safety{cluster="scanned", verdict="unknown"}', values: 1x400}
      - {series: 'ozone_cluster_scan_finished_timestamp_seconds{cluster="scanned"}', values: 0x400}
      - {series: 'ozone_cluster_data_safety{cluster="scans-weekly", verdict="unknown"}', values: 0x400}
      - {series: 'ozone_cluster_scan_finished_timestamp_seconds{cluster="scans-weekly"}', values: -400000x400}
    promql_expr_test:
      - expr: &OzoneScanOverdue count by (cluster) (ALERTS{alertname="OzoneScanOverdue", alertstate="firing"})
        eval_time: 359m
        exp_samples: []
      - {expr: *OzoneScanOverdue, eval_time: 6h, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneScanOverdue
    interval: 1m
    input_series:
      # No scan has ever finished.
      - {series: 'ozone_cluster_data_safety{cluster="sick", verdict="unknown"}', values: 1x400}
    promql_expr_test:
      - expr: &NoScan count by (cluster) (ALERTS{alertname="OzoneScanOverdue", alertstate="firing"})
        eval_time: 359m
        exp_samples: []
      - {expr: *NoScan, eval_time: 6h, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneBalancingStalled
    interval: 1m
    input_series:
      - {series: 'ozone_scm_balancer_state{cluster="sick", state="stuck"}', values: 1x1500}
      - {series: 'ozone_scm_unbalanced_datanodes{cluster="sick"}', values: 1x1500}
      - {series: 'ozone_scm_balancer_state{cluster="even", state="paused"}', values: 1x1500}
      - {series: 'ozone_scm_unbalanced_datanodes{cluster="even"}', values: 0x1500}
      - {series: 'ozone_scm_balancer_state{cluster="busy", state="moving"}', values: 1x1500}
      - {series: 'ozone_scm_unbalanced_datanodes{cluster="busy"}', values: 1x1500}
    promql_expr_test:
      - expr: &OzoneBalancingStalled count by (cluster) (ALERTS{alertname="OzoneBalancingStalled", alertstate="firing"})
        eval_time: 23h
        exp_samples: []
      - {expr: *OzoneBalancingStalled, eval_time: 24h, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneSnapshotsLate
    interval: 1m
    input_series:
      - {series: 'ozone_om_late_snapshots{cluster="sick", pod="leader"}', values: 1x40}
      - {series: 'ozone_om_late_snapshots{cluster="sick", pod="follower"}', values: 0x40}
      - {series: 'ozone_om_late_snapshots{cluster="caught-up"}', values: 9x20 0x20}
    promql_expr_test:
      - expr: &OzoneSnapshotsLate count by (cluster) (ALERTS{alertname="OzoneSnapshotsLate", alertstate="firing"})
        eval_time: 29m
        exp_samples: []
      - {expr: *OzoneSnapshotsLate, eval_time: 30m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneUpgradeNotFinalized
    interval: 1m
    input_series:
      - {series: 'ozone_cluster_upgrade_in_progress{cluster="sick"}', values: 1x1500}
      - {series: 'ozone_cluster_upgrade_in_progress{cluster="finalized"}', values: 1x1000 0x500}
    promql_expr_test:
      - expr: &OzoneUpgradeNotFinalized count by (cluster) (ALERTS{alertname="OzoneUpgradeNotFinalized", alertstate="firing"})
        eval_time: 23h
        exp_samples: []
      - {expr: *OzoneUpgradeNotFinalized, eval_time: 24h, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneMasterKeyMissing
    interval: 1m
    input_series:
      - {series: 'ozone_om_master_key_missing{cluster="sick", pod="a"}', values: 1x5}
      - {series: 'ozone_om_master_key_missing{cluster="sick", pod="b"}', values: 0x5}
      - {series: 'ozone_om_master_key_missing{cluster="mended"}', values: 1 0x4}
    promql_expr_test:
      - expr: &OzoneMasterKeyMissing count by (cluster) (ALERTS{alertname="OzoneMasterKeyMissing", alertstate="firing"})
        eval_time: 0m
        exp_samples: []
      - {expr: *OzoneMasterKeyMissing, eval_time: 1m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneCertificateExpiring
    interval: 1m
    input_series:
      # A week is 604800 seconds.
      - {series: 'ozone_certificate_expiry_timestamp_seconds{cluster="sick", role="om", pod="a"}', values: 600000x20}
      - {series: 'ozone_certificate_expiry_timestamp_seconds{cluster="sick", role="om", pod="b"}', values: 9000000x20}
      - {series: 'ozone_certificate_expiry_timestamp_seconds{cluster="sick", role="scm"}', values: 610000x20}
      - {series: 'ozone_certificate_expiry_timestamp_seconds{cluster="renewed", role="om"}', values: 600000x10 9000000x10}
    promql_expr_test:
      - expr: &OzoneCertificateExpiring count by (cluster, role) (ALERTS{alertname="OzoneCertificateExpiring", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - {expr: *OzoneCertificateExpiring, eval_time: 15m, exp_samples: [{labels: '{cluster="sick", role="om"}', value: 1}]}

  - name: OzoneDecryptionFails
    interval: 1m
    input_series:
      - {series: 'ozone_s3_undecryptable_reads_total{cluster="sick", pod="a"}', values: 0x5 1x5}
      - {series: 'ozone_s3_undecryptable_reads_total{cluster="failed-long-ago", pod="a"}', values: 3x10}
    promql_expr_test:
      - expr: &OzoneDecryptionFails count by (cluster) (ALERTS{alertname="OzoneDecryptionFails", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - {expr: *OzoneDecryptionFails, eval_time: 6m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneAuditRecordsDropped
    interval: 1m
    input_series:
      - {series: 'ozone_audit_dropped_total{cluster="sick", pod="a"}', values: 0x5 3x5}
      - {series: 'ozone_audit_dropped_total{cluster="dropped-long-ago", pod="a"}', values: 3x10}
    promql_expr_test:
      - expr: &OzoneAuditRecordsDropped count by (cluster, pod) (ALERTS{alertname="OzoneAuditRecordsDropped", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - {expr: *OzoneAuditRecordsDropped, eval_time: 6m, exp_samples: [{labels: '{cluster="sick", pod="a"}', value: 1}]}

  - name: OzoneReconAbsent
    interval: 1m
    input_series:
      - {series: 'up{cluster="sick", job="ozone", role="om"}', values: 1x20}
      - {series: 'up{cluster="unhealthy", job="ozone", role="recon"}', values: 1x20}
      - {series: 'ozone_cluster_healthy{cluster="unhealthy"}', values: 0x20}
    promql_expr_test:
      - expr: &OzoneReconAbsent count by (cluster) (ALERTS{alertname="OzoneReconAbsent", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - {expr: *OzoneReconAbsent, eval_time: 15m, exp_samples: [{labels: '{cluster="sick"}', value: 1}]}

  - name: OzoneOperatorAbsent
    interval: 1m
    input_series:
      - {series: 'ozone_operator_leader{pod="leader"}', values: 1x19 stale}
      - {series: 'ozone_operator_leader{pod="standby"}', values: 0x40}
    promql_expr_test:
      - expr: &OzoneOperatorAbsent count by (alertname) (ALERTS{alertname="OzoneOperatorAbsent", alertstate="firing"})
        eval_time: 34m
        exp_samples: []
      - {expr: *OzoneOperatorAbsent, eval_time: 35m, exp_samples: [{labels: '{alertname="OzoneOperatorAbsent"}', value: 1}]}

  - name: OzoneIdentityLost
    interval: 1m
    input_series:
      - series: 'ozone_operator_condition{kind="OzoneCluster", name="sick", type="Ready", status="False", reason="IdentityLost"}'
        values: 1x90
      - series: 'ozone_operator_condition{kind="OzoneCluster", name="starting", type="Ready", status="False", reason="Starting"}'
        values: 1x90
    promql_expr_test:
      - expr: &OzoneIdentityLost count by (name) (ALERTS{alertname="OzoneIdentityLost", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - {expr: *OzoneIdentityLost, eval_time: 2m, exp_samples: [{labels: '{name="sick"}', value: 1}]}

  - name: OzoneRolloutHalted
    interval: 1m
    input_series:
      - series: 'ozone_operator_condition{kind="OzoneCluster", name="sick", type="UpToDate", status="False", reason="Halted"}'
        values: 1x90
      - series: 'ozone_operator_condition{kind="OzoneCluster", name="rolling", type="UpToDate", status="False", reason="RollingOut"}'
        values: 1x90
    promql_expr_test:
      - expr: &OzoneRolloutHalted count by (name) (ALERTS{alertname="OzoneRolloutHalted", alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - {expr: *OzoneRolloutHalted, eval_time: 10m, exp_samples: [{labels: '{name="sick"}', value: 1}]}

  - name: OzoneBackupFailed
    interval: 1m
    input_series:
      - series: 'ozone_operator_condition{kind="OzoneBackup", name="sick", type="Failed", status="True", reason="BackupFailed"}'
        values: 1x90
      - series: 'ozone_operator_condition{kind="OzoneBackup", name="retried", type="Failed", status="True", reason="BackupFailed"}'
        values: 1x6 stale
      - series: 'ozone_operator_condition{kind="OzoneBackup", name="well", type="Failed", status="False", reason="NoFailure"}'
        values: 1x90
    promql_expr_test:
      - expr: &OzoneBackupFailed count by (name) (ALERTS{alertname="OzoneBackupFailed", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - {expr: *OzoneBackupFailed, eval_time: 15m, exp_samples: [{labels: '{name="sick"}', value: 1}]}

  - name: OzoneBackupLate
    interval: 1m
    input_series:
      - series: 'ozone_operator_condition{kind="OzoneBackup", name="sick", type="Late", status="True", reason="Late"}'
        values: 1x90
      - series: 'ozone_operator_condition{kind="OzoneBackup", name="well", type="Late", status="False", reason="NotLate"}'
        values: 1x90
    promql_expr_test:
      - expr: &OzoneBackupLate count by (name) (ALERTS{alertname="OzoneBackupLate", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - {expr: *OzoneBackupLate, eval_time: 15m, exp_samples: [{labels: '{name="sick"}', value: 1}]}

  - name: OzoneResourceNotReady
    interval: 1m
    input_series:
      - series: 'ozone_operator_condition{kind="OzoneBucket", name="sick", type="Ready", status="False", reason="First"}'
        values: 1x20 stale
      - series: 'ozone_operator_condition{kind="OzoneBucket", name="sick", type="Ready", status="Unknown", reason="Second"}'
        values: _x20 1x70
      - series: 'ozone_operator_condition{kind="OzoneCluster", name="well", type="Ready", status="True", reason="Serving"}'
        values: 1x90
      - series: 'ozone_operator_condition{kind="OzoneCluster", name="well", type="LowSpace", status="False", reason="EnoughSpace"}'
        values: 1x90
      - series: 'ozone_operator_condition{kind="OzoneBackup", name="resting", type="Ready", status="False", reason="Suspended"}'
        values: 1x90
    promql_expr_test:
      - expr: &OzoneResourceNotReady count by (name) (ALERTS{alertname="OzoneResourceNotReady", alertstate="firing"})
        eval_time: 59m
        exp_samples: []
      - {expr: *OzoneResourceNotReady, eval_time: 60m, exp_samples: [{labels: '{name="sick"}', value: 1}]}
