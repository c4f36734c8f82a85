//! Networks that serve Hyperledger Fabric's clients.

mod consortium;
mod envelope;
mod grpc;
mod identity;
mod peer;
mod protobuf;

mod blocks;
mod broadcast;
mod byzantine;
mod crowds;
mod deliver;
mod setup;
