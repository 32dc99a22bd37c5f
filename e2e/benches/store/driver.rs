//! The load generator for every store. Each connection sends its next request when the last one is answered. The
//! generator runs on one thread and discards what it reads, so that it leaves the cores to the store.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use futures::future::join_all;
use http::Method;
use ozone_e2e::s3::Request;
use ozone_e2e::{S3Client, content};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::processes::{Processes, idle_and_total_time};
use crate::{MIB, percentile};

pub const BUCKET: &str = "bench";
const WARM_UP: Duration = Duration::from_millis(500);
const MEASURED: Duration = Duration::from_secs(3);

/// Requests that are sent again and again, on a number of connections.
#[derive(Clone, Copy)]
pub struct Workload<'a> {
    pub connections: usize,
    /// The size of each PUT's body, in bytes.
    pub sends: usize,
    /// The smallest response body, in bytes, with which a GET counts as a success.
    pub receives: usize,
    pub request: &'a (dyn Fn(&S3Client, u64) -> Request + Sync),
}

/// The throughput, latency and CPU cost of a workload.
#[derive(Clone, Copy)]
pub struct Measure {
    pub per_second: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    /// The CPU time that the store's processes spend on one request.
    pub cpu_us: f64,
    pub generator_cpu_us: f64,
    /// The share of the cores' time in which nothing ran. If it is near zero, CPU is what limits the rate.
    pub idle_percent: f64,
}

/// Hashes a number, so that consecutive requests use keys that are far apart.
pub fn scatter(number: u64) -> u64 {
    number.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16
}

pub fn put(s3: &S3Client, key: &str) -> Request {
    s3.request(Method::PUT, BUCKET, key)
}

pub fn get(s3: &S3Client, key: &str) -> Request {
    s3.request(Method::GET, BUCKET, key)
}

pub fn list(s3: &S3Client) -> Request {
    get(s3, "").query("list-type", 2)
}

/// Makes each MiB of the body unique, so that no store can deduplicate it and a wrong object shows.
fn stamp(body: &mut [u8], number: u64) {
    for piece in body.chunks_mut(MIB) {
        piece[..8].copy_from_slice(&number.to_le_bytes());
    }
}

/// The body that the request with this number sent.
pub fn body_of(number: u64, length: usize) -> Vec<u8> {
    let mut body = content(length as u64, length).to_vec();
    stamp(&mut body, number);
    body
}

struct Connection {
    stream: BufReader<TcpStream>,
    /// The last line that was read. Its buffer is kept, so that a store with many headers costs little more.
    line: String,
    /// The body of this connection's PUTs.
    body: Vec<u8>,
}

impl Connection {
    async fn open(s3: &S3Client, body: Vec<u8>) -> Self {
        let stream = TcpStream::connect(s3.authority()).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream: BufReader::with_capacity(MIB / 4, stream), line: String::new(), body }
    }

    async fn line(&mut self) -> &str {
        self.line.clear();
        assert!(self.stream.read_line(&mut self.line).await.unwrap() > 0, "the store closed a connection");
        self.line.trim_end()
    }

    async fn skip(&mut self, mut bytes: usize) {
        while bytes > 0 {
            let taken = self.stream.fill_buf().await.unwrap().len().min(bytes);
            assert!(taken > 0, "a body broke off");
            self.stream.consume(taken);
            bytes -= taken;
        }
    }

    async fn write_request(&mut self, mut head: Vec<u8>, method: &Method) {
        let mut body = if method == Method::PUT { &self.body[..] } else { &[] };
        if body.len() < MIB {
            head.extend(std::mem::take(&mut body));
        }
        self.stream.write_all(&head).await.unwrap();
        self.stream.write_all(body).await.unwrap();
    }

    /// Reads a response, which must be a success, and returns the length of its body.
    async fn read_response(&mut self, method: &Method) -> usize {
        let status = self.line().await;
        assert!(status.starts_with("HTTP/1.1 2"), "a {method} was answered with {status}");
        let has_body = method != Method::HEAD && !status.starts_with("HTTP/1.1 204");
        let mut length = None;
        while let Some((name, value)) = self.line().await.split_once(':') {
            if name.eq_ignore_ascii_case("content-length") {
                length = Some(value.trim().parse().unwrap());
            }
        }
        match length {
            _ if !has_body => 0,
            Some(length) => {
                self.skip(length).await;
                length
            }
            None => self.skip_chunks().await,
        }
    }

    /// Skips a body in chunked encoding, and returns its length.
    async fn skip_chunks(&mut self) -> usize {
        let mut total = 0;
        loop {
            let chunk = usize::from_str_radix(self.line().await, 16).unwrap();
            self.skip(chunk + "\r\n".len()).await;
            if chunk == 0 {
                return total;
            }
            total += chunk;
        }
    }
}

/// Runs the future to its end on a thread of its own.
fn on_one_thread<T: Send>(work: impl AsyncFnOnce() -> T + Send) -> T {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    std::thread::scope(|scope| scope.spawn(|| runtime().block_on(work())).join().unwrap())
}

impl Workload<'_> {
    async fn connect(&self, s3: &S3Client) -> Vec<Connection> {
        let body = body_of(0, self.sends);
        join_all((0..self.connections).map(|_| Connection::open(s3, body.clone()))).await
    }

    /// Sends the request with this number, and returns its latency.
    async fn exchange(&self, s3: &S3Client, connection: &mut Connection, number: u64) -> Duration {
        let mut request = (self.request)(s3, number);
        let method = request.method().clone();
        if method == Method::PUT {
            stamp(&mut connection.body, number);
            request = request.header("content-length", self.sends);
        }
        let head = request.wire().0;
        let started = Instant::now();
        connection.write_request(head, &method).await;
        let received = connection.read_response(&method).await;
        assert!(method != Method::GET || received >= self.receives, "an answer has only {received} bytes");
        started.elapsed()
    }

    /// Sends a request for each of the numbers, and returns their latencies.
    async fn send(
        &self,
        s3: &S3Client,
        connections: &mut [Connection],
        numbers: impl Iterator<Item = u64>,
    ) -> Vec<Duration> {
        let numbers = RefCell::new(numbers);
        let take = || numbers.borrow_mut().next();
        let run_connection = async |connection: &mut Connection| {
            let mut times = Vec::new();
            while let Some(number) = take() {
                times.push(self.exchange(s3, connection, number).await);
            }
            times
        };
        join_all(connections.iter_mut().map(run_connection)).await.concat()
    }

    /// Sends the requests with the numbers below `count`.
    pub fn complete(&self, s3: &S3Client, count: u64) {
        on_one_thread(async || self.send(s3, &mut self.connect(s3).await, 0..count).await);
    }

    pub fn measure(&self, s3: &S3Client, processes: &Processes) -> Measure {
        self.measure_for(MEASURED, s3, processes)
    }

    pub fn measure_for(&self, length: Duration, s3: &S3Client, processes: &Processes) -> Measure {
        self.measure_parts(length, s3, std::slice::from_ref(processes)).0
    }

    /// Also returns the CPU time that each part of the store spends on one request, in microseconds.
    pub fn measure_parts(&self, length: Duration, s3: &S3Client, parts: &[Processes]) -> (Measure, Vec<f64>) {
        // Flush first, so that this workload does not pay for the dirty pages of the previous one.
        rustix::fs::sync();
        let numbers_for = |time: Duration, first: u64| {
            let started = Instant::now();
            (first..).take_while(move |_| started.elapsed() < time)
        };
        let generator = Processes(vec![std::process::id()]);
        on_one_thread(async || {
            let mut connections = self.connect(s3).await;
            let warming = self.send(s3, &mut connections, numbers_for(WARM_UP, 0)).await.len();

            let parts_before: Vec<_> = parts.iter().map(Processes::cpu_time).collect();
            let generator_before = generator.cpu_time();
            let [idle_before, total_before] = idle_and_total_time();
            let started = Instant::now();
            let times = self.send(s3, &mut connections, numbers_for(length, warming as u64)).await;
            let took = started.elapsed();
            let [idle, total] = idle_and_total_time();

            let requests = times.len() as f64;
            let cpu_us =
                |(part, before): (&Processes, Duration)| (part.cpu_time() - before).as_secs_f64() * 1e6 / requests;
            let parts_cpu_us: Vec<_> = parts.iter().zip(parts_before).map(cpu_us).collect();
            let measure = Measure {
                per_second: requests / took.as_secs_f64(),
                p50_ms: percentile(times.clone(), 50),
                p99_ms: percentile(times, 99),
                cpu_us: parts_cpu_us.iter().sum(),
                generator_cpu_us: cpu_us((&generator, generator_before)),
                idle_percent: 100.0 * idle.saturating_sub(idle_before).div_duration_f64(total - total_before),
            };
            (measure, parts_cpu_us)
        })
    }
}
