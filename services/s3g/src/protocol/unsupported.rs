//! The operations that S3 or another store defines and the gateway lacks. They are listed so that none is taken for
//! another operation, and so that each has its own name in the audit log and the metrics.

use http::Method;

use super::operations::Scope;

/// An operation that gets `NotImplemented`.
pub struct Unsupported {
    pub name: &'static str,
    pub method: Method,
    pub scope: Scope,
    /// The parameters that identify the operation. The first row whose parameters are all present wins.
    pub selectors: &'static [&'static str],
}

macro_rules! unsupported {
    ($($scope:ident $selectors:tt: $($method:ident $name:ident),+;)+) => {
        pub static UNSUPPORTED: &[Unsupported] = &[$($(Unsupported {
            name: stringify!($name),
            method: Method::$method,
            scope: Scope::$scope,
            selectors: &$selectors,
        },)+)+];
    };
}

unsupported! {
    Service ["events"]: GET ListenNotification;
    Service ["max-directory-buckets"]: GET ListDirectoryBuckets;

    Bucket ["abac"]: GET GetBucketAbac, PUT PutBucketAbac;
    Bucket ["accelerate"]: PUT PutBucketAccelerateConfiguration;
    Bucket ["analytics", "id"]: GET GetBucketAnalyticsConfiguration;
    Bucket ["analytics"]: GET ListBucketAnalyticsConfigurations, PUT PutBucketAnalyticsConfiguration,
        DELETE DeleteBucketAnalyticsConfiguration;
    Bucket ["default-storage-class"]: GET GetBucketDefaultStorageClass, PUT PutBucketDefaultStorageClass;
    Bucket ["events"]: GET ListenBucketNotification;
    Bucket ["intelligent-tiering", "id"]: GET GetBucketIntelligentTieringConfiguration;
    Bucket ["intelligent-tiering"]: GET ListBucketIntelligentTieringConfigurations,
        PUT PutBucketIntelligentTieringConfiguration, DELETE DeleteBucketIntelligentTieringConfiguration;
    Bucket ["inventory", "id"]: GET GetBucketInventoryConfiguration;
    Bucket ["inventory"]: GET ListBucketInventoryConfigurations, PUT PutBucketInventoryConfiguration,
        DELETE DeleteBucketInventoryConfiguration;
    Bucket ["logging"]: PUT PutBucketLogging;
    Bucket ["metadataAnnotationTable"]: PUT UpdateBucketMetadataAnnotationTableConfiguration;
    Bucket ["metadataConfiguration"]: GET GetBucketMetadataConfiguration, POST CreateBucketMetadataConfiguration,
        DELETE DeleteBucketMetadataConfiguration;
    Bucket ["metadataInventoryTable"]: PUT UpdateBucketMetadataInventoryTableConfiguration;
    Bucket ["metadataJournalTable"]: PUT UpdateBucketMetadataJournalTableConfiguration;
    Bucket ["metadataTable"]: GET GetBucketMetadataTableConfiguration, POST CreateBucketMetadataTableConfiguration,
        DELETE DeleteBucketMetadataTableConfiguration;
    Bucket ["metrics", "id"]: GET GetBucketMetricsConfiguration;
    Bucket ["metrics"]: GET ListBucketMetricsConfigurations, PUT PutBucketMetricsConfiguration,
        DELETE DeleteBucketMetricsConfiguration;
    Bucket ["minio-inventory"]: GET GetMinioInventory, PUT PutMinioInventory, DELETE DeleteMinioInventory;
    Bucket ["notification"]: PUT PutBucketNotificationConfiguration;
    Bucket ["qos"]: GET GetBucketQos, PUT PutBucketQos;
    Bucket ["qos-metrics"]: GET GetBucketQosMetrics;
    Bucket ["replication"]: PUT PutBucketReplication, DELETE DeleteBucketReplication;
    Bucket ["replication-check"]: GET CheckBucketReplication;
    Bucket ["replication-metrics"]: GET GetBucketReplicationMetrics;
    Bucket ["replication-reset"]: PUT ResetBucketReplication;
    Bucket ["replication-reset-cancel"]: PUT CancelBucketReplicationReset;
    Bucket ["replication-reset-status"]: GET GetBucketReplicationResetStatus;
    Bucket ["requestPayment"]: PUT PutBucketRequestPayment;
    Bucket ["session"]: GET CreateSession;
    Bucket ["website"]: PUT PutBucketWebsite, DELETE DeleteBucketWebsite;

    Object ["annotation", "annotationName"]: GET GetObjectAnnotation;
    Object ["annotation"]: GET ListObjectAnnotations, PUT PutObjectAnnotation, DELETE DeleteObjectAnnotation;
    Object ["encryption"]: PUT UpdateObjectEncryption;
    Object ["lambdaArn"]: GET GetObjectLambda;
    Object ["part", "uploadId"]: GET GetPart;
    Object ["select"]: POST SelectObjectContent;
    Object ["torrent"]: GET GetObjectTorrent;

    // Ceph and other stores define these.
    Bucket ["mdsearch"]: GET GetBucketMetaSearch, POST ConfigBucketMetaSearch, DELETE DeleteBucketMetaSearch;
    Object ["append"]: PUT AppendAtPosition;
    Object ["metadata"]: PUT SetObjectMetadata;
    Object ["symlink"]: PUT PutSymlink;
}
