//! Writers that fail or pause keep no memory that healthy uploads wait for.

use std::net::TcpListener;

use bytes::Bytes;
use futures::FutureExt;
use ozone_core::settings::Settings;
use ozone_core::token::Credential;
use ozone_erasure::STRIPE_BYTES;
use ozone_proto::{ErasureCode, Reason, Refusal};

use super::writer::ObjectWriter;
use crate::blocks::BlockClient;
use crate::rpc::Cluster;

const CODE: ErasureCode = ErasureCode::Rs32;

/// Returns a client with buffers for two stripes, and the socket that stands for its cluster, which never answers.
fn client() -> (BlockClient, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let members = || format!("only={}", listener.local_addr().unwrap()).parse().unwrap();
    let cluster = Cluster::new(members(), members(), Credential::given(""));
    let settings = Settings { s3g_buffer_bytes: 2 * STRIPE_BYTES as u64, ..Settings::default() };
    (BlockClient::new(cluster, &settings), listener)
}

/// Writes two pieces, because a chunk that arrives whole needs no memory to be gathered in.
async fn write(writer: &mut ObjectWriter, length: usize) -> Result<(), Refusal> {
    writer.write(Bytes::from_static(&[0])).await?;
    writer.write(vec![0; length - 1].into()).await
}

#[tokio::test]
async fn failing_writers_leave_the_gather_budget_and_give_up_early_when_the_retry_budget_is_full() {
    let (client, _listener) = client();
    client.shared.leases.refuse(CODE, Reason::TooFewDatanodes.because("two are down")).await;
    let budgets = &client.shared.upload_budgets;
    let [mut first, mut second, mut third] = [(); 3].map(|()| client.writer(CODE));
    let mut retrying = [&mut first, &mut second].map(|writer| Box::pin(write(writer, STRIPE_BYTES)));
    assert!(retrying.iter_mut().all(|write| write.now_or_never().is_none()));
    assert_eq!([budgets.gather.used.get(), budgets.retry.used.get()], [0, 2 * STRIPE_BYTES as i64]);

    let refusal = write(&mut third, STRIPE_BYTES).now_or_never().unwrap().unwrap_err();
    assert_eq!(refusal.reason(), Reason::TooFewDatanodes);
    assert!(write(&mut client.writer(ErasureCode::None), 500_000).now_or_never().unwrap().is_ok());
}

#[tokio::test]
async fn paused_copies_and_rewrites_wait_for_their_own_kind_and_delay_no_upload() {
    let (client, _listener) = client();
    let mut paused = Vec::new();
    for start in [BlockClient::background_writer, BlockClient::copy_writer] {
        let mut writer = start(&client, CODE);
        assert!(write(&mut writer, STRIPE_BYTES - 1).now_or_never().is_some());
        assert!(write(&mut start(&client, CODE), STRIPE_BYTES - 1).now_or_never().is_none());
        paused.push(writer);
    }
    assert_eq!(client.shared.upload_budgets.gather.used.get(), 0);
}
