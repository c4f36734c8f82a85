//! A seeded network, clock and disk around Arma's state machines
