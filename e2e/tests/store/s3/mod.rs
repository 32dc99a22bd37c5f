//! The S3 API, against real processes.

mod bodies;
mod buckets;
mod clients;
mod conditions;
mod connections;
mod copies;
mod deletes;
mod fixture;
mod listings;
mod multipart;
mod objects;
mod signatures;
mod unsupported;
