//! Carries a backup's attached files from the pod that has unpacked them to the operator.
//!
//! Only a pod can read a backup on a claim, and it has no right to create a Secret. Its log and its status are no place
//! for the identity. So it serves the files, encrypted with a key that the operator made for this one restore.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, anyhow};
use k8s_openapi::ByteString;
use ozone_core::node::stop_on_signal;
use ozone_core::transport::ListenAddress;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

pub const KEY_BYTES: usize = 32;
const MAX_BYTES: u64 = 4 << 20;
const TIME_LIMIT: Duration = Duration::from_secs(5);

/// The content of each file, by its folder and then its name.
pub type Files = BTreeMap<String, BTreeMap<String, ByteString>>;

fn cipher(key: &[u8]) -> anyhow::Result<LessSafeKey> {
    UnboundKey::new(&AES_256_GCM, key).map(LessSafeKey::new).map_err(|_| anyhow!("the key has the wrong length"))
}

fn encrypt(files: &Files, key: &[u8]) -> anyhow::Result<Vec<u8>> {
    let nonce: [u8; NONCE_LEN] = rand::random();
    let mut message = serde_json::to_vec(files)?;
    let encrypted =
        cipher(key)?.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut message);
    encrypted.map_err(|_| anyhow!("the files are too large"))?;
    Ok([&nonce[..], &message].concat())
}

fn decrypt(message: &mut [u8], key: &[u8]) -> anyhow::Result<Files> {
    let (nonce, body) = message.split_first_chunk_mut().context("the answer is cut short")?;
    let plain = cipher(key)?.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), body);
    // The parser's own error is dropped, because it might quote a secret.
    plain.ok().and_then(|plain| serde_json::from_slice(plain).ok()).context("the answer is not from this restore's pod")
}

fn read_files(root: &Path) -> io::Result<Files> {
    let name = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
    let mut files = Files::new();
    for folder in fs::read_dir(root)? {
        let folder = folder?;
        if folder.file_type()?.is_dir() {
            for file in fs::read_dir(folder.path())? {
                let file = file?;
                files.entry(name(&folder)).or_default().insert(name(&file), ByteString(fs::read(file.path())?));
            }
        }
    }
    Ok(files)
}

/// Sends the files in the subfolders of `root` to each caller, until the process is asked to stop.
#[tokio::main(flavor = "current_thread")]
pub async fn serve(root: &Path, key_file: &Path, listen: ListenAddress) -> anyhow::Result<()> {
    let key = fs::read(key_file).with_context(|| format!("cannot read {}", key_file.display()))?;
    let message = encrypt(&read_files(root).with_context(|| format!("cannot read {}", root.display()))?, &key)?;
    let listener = listen.bind()?;
    let stop = stop_on_signal()?;
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        // A caller that did not get the message asks again.
        drop(timeout(TIME_LIMIT, accepted?.0.write_all(&message)).await);
    }
    Ok(())
}

pub async fn fetch(address: SocketAddr, key: &[u8]) -> anyhow::Result<Files> {
    let mut message = Vec::new();
    let receive = async { TcpStream::connect(address).await?.take(MAX_BYTES).read_to_end(&mut message).await };
    timeout(TIME_LIMIT, receive).await.ok().context("it does not answer")??;
    decrypt(&mut message, key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_holder_of_the_key_reads_or_sends_the_files() {
        let files = Files::from([("identity".to_owned(), [("token-key".to_owned(), ByteString(vec![7]))].into())]);
        let message = encrypt(&files, &[1; KEY_BYTES]).unwrap();
        assert!(!message.windows(8).any(|window| window == b"identity"));
        assert!(decrypt(&mut message.clone(), &[1; KEY_BYTES]).unwrap() == files);
        assert!(decrypt(&mut message.clone(), &[2; KEY_BYTES]).is_err());
        assert!(decrypt(&mut message.clone()[..5], &[1; KEY_BYTES]).is_err());
    }
}
