//! Shares and complaints in, certified headers out
