//! Submit transactions to an Arma network and read its verified ledger
