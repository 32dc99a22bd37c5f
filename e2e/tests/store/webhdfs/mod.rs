//! The WebHDFS API, as HTTP. The tests of the clients run Hadoop and fsspec against it.

mod access;
mod client;
mod files;
mod tree;

use ozone_e2e::LocalCluster;

use self::client::WebHdfs;

#[tokio::test]
async fn webhdfs_serves_the_buckets_as_a_file_system_to_the_holders_of_tokens() {
    let settings = "s3g.webhdfs=true,tracing.log-calls=true";
    let cluster = LocalCluster::start(&["--tls", "--metadata-nodes", "1", "--datanodes", "1", "--set", settings]).await;
    let s3 = cluster.s3();
    for bucket in ["files", "tree", "long"] {
        s3.create_directory_bucket(bucket).await.unwrap();
    }
    s3.create_bucket("flat").await.unwrap();
    let fs = WebHdfs::new(&cluster, &cluster.summary());
    assert_eq!(fs.names("/").await, ["files/", "flat/", "long/", "tree/"]);

    for bucket in ["files", "flat"] {
        files::are_written_read_and_appended_to(&cluster, &fs, bucket).await;
    }
    files::appear_whole_or_not_at_all(&fs).await;
    files::get_no_append_that_was_meant_for_another(&fs).await;
    files::are_never_served_as_pages(&cluster, &fs).await;
    files::redirect_to_where_the_client_came(&cluster, &fs).await;
    files::do_not_pretend_to_have_what_only_hdfs_has(&fs).await;

    tree::directories_are_made_and_deleted(&fs).await;
    tree::renames_follow_hdfs(&fs).await;
    tree::a_long_listing_comes_in_batches_in_the_order_of_names(&cluster, &fs).await;
    tree::a_flat_bucket_refuses_what_is_not_one_step(&cluster, &fs).await;

    access::only_a_valid_token_gets_in(&cluster, &fs).await;
    access::hadoop_gets_its_bearer_token(&fs).await;
    access::policies_and_quotas_hold(&cluster).await;
    access::a_token_ends_with_its_key(&cluster).await;
    access::requests_are_recorded_and_tokens_are_not(&cluster, &fs).await;
}

#[test]
fn webhdfs_is_off_unless_asked_for() {
    let cluster = LocalCluster::shared();
    assert!(cluster.summary()["webhdfs_endpoint"].is_null());
    assert!(cluster.log("s3g-0").contains("serving S3") && !cluster.log("s3g-0").contains("serving WebHDFS"));
}
