//! Objects whose content looks like frames, by design or because it is a copy of another store's data file.

use ozone_core::disk::encode_checked;
use ozone_proto::{ErasureCode, FrameHeader};

use super::rebuild::{blocks, held, without_index};
use super::*;
use crate::replica::full_scan::scan_now;

/// Adding the polynomial of CRC32C to any bytes leaves their checksum as it was.
const POLYNOMIAL: [u8; 5] = [0xf1, 0x76, 0xec, 0x05, 0x01];

fn frame(id: ChunkId, ChunkData { data, checksums }: ChunkData) -> Vec<u8> {
    let header = encode_checked(&FrameHeader { chunk: Some(id), length: data.len() as u32, checksums });
    [&(header.len() as u32).to_le_bytes()[..], &header, &data].concat()
}

/// Other bytes with the checksums of this chunk.
fn twin_of(id: ChunkId) -> ChunkData {
    let mut twin = content(id).data.to_vec();
    twin.iter_mut().zip(POLYNOMIAL).for_each(|(byte, term)| *byte ^= term);
    with_checksums(twin.into())
}

impl Fixture {
    async fn put(&self, local_id: u64, bytes: Vec<u8>) {
        self.replica().append(chunk(local_id, 0), with_checksums(bytes.into())).await.unwrap();
    }

    fn tear_last_frame(&self) {
        self.data_file().set_len(fs::metadata(self.data_path()).unwrap().len() - 1).unwrap();
    }
}

#[tokio::test]
async fn what_is_left_of_a_deleted_object_cannot_hide_the_frame_after_it() {
    let next = chunk(2, 0);
    // This fake frame lacks one byte, and becomes intact when the first byte of the next real frame follows it.
    let mut overlapping = frame(chunk(7, 0), with_checksums(frame(next, content(next))[..1].to_vec().into()));
    overlapping.pop();
    let fixture = Fixture::with([]).await;
    fixture.put(1, [vec![1; 10_000], overlapping].concat()).await;
    fixture.replica().append(next, content(next)).await.unwrap();
    fixture.replica().seal().unwrap();
    fixture.replica().delete_blocks(&[LocalId(1)]).unwrap();
    assert_eq!(held(&without_index(fixture).await), [2]);
}

#[tokio::test]
async fn a_torn_write_cannot_replace_a_chunk_by_other_bytes_with_its_checksums() {
    let fixture = Fixture::with(blocks(1)).await;
    let twin = twin_of(chunk(0, 0));
    assert_eq!(twin.checksums, content(chunk(0, 0)).checksums);
    let torn = frame(chunk(1, 0), with_checksums([frame(chunk(0, 0), twin), vec![1]].concat().into()));
    fixture.data_file().write_all_at(&torn, fixture.replica().record().indexed_end).unwrap();
    fixture.tear_last_frame();
    assert_eq!(held(&fixture.restart().await), [0]);
}

#[tokio::test]
async fn a_chunk_with_a_damaged_header_is_not_replaced_by_other_bytes_with_its_checksums() {
    let fixture = Fixture::with(blocks(1)).await;
    fixture.put(1, frame(chunk(0, 0), twin_of(chunk(0, 0)))).await;
    fixture.replica().seal().unwrap();
    for id in blocks(2) {
        fixture.data_file().write_all_at(b"rotten", fixture.position_of(id).unwrap() - 6).unwrap();
    }
    let fixture = fixture.restart().await;
    scan_now(&fixture.replica()).await.unwrap();
    assert!(fixture.holds(chunk(0, 0)));
}

#[tokio::test]
async fn cells_inside_an_object_do_not_decide_the_code_of_its_replica() {
    let cell = ozone_erasure::encode(ErasureCode::Rs32, Bytes::from_static(b"of another code")).unwrap().remove(0);
    for is_torn in [true, false] {
        let fixture = Fixture::with(blocks(2)).await;
        fixture.put(2, frame(chunk(7, 0), cell.clone()).repeat(2000)).await;
        if is_torn {
            fixture.tear_last_frame();
        } else {
            fixture.data_file().write_all_at(b"rotten", fixture.position_of(chunk(2, 0)).unwrap() - 6).unwrap();
        }
        let fixture = without_index(fixture).await;
        assert_eq!((fixture.replica().replica_index, held(&fixture)), (ReplicaIndex::COPY, vec![0, 1]));
    }
}

#[tokio::test]
async fn beyond_a_damaged_header_a_chunk_that_two_frames_disagree_on_is_left_to_the_peers() {
    let fixture = Fixture::with(blocks(1)).await;
    fixture.put(1, [0, 2].map(|local_id| frame(chunk(local_id, 0), zeros(10))).concat()).await;
    for id in [chunk(2, 0), chunk(3, 0)] {
        fixture.replica().append(id, content(id)).await.unwrap();
    }
    fixture.data_file().write_all_at(b"rotten", fixture.position_of(chunk(1, 0)).unwrap() - 6).unwrap();
    let fixture = without_index(fixture).await;
    assert_eq!((held(&fixture), fixture.volume.chunk(chunk(2, 0)).unwrap()), (vec![0, 3], None));
}
