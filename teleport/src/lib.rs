//! Moving a running VM over QUIC.
