//! Hyperledger Fabric's ordering API, on top of Arma's engine.
