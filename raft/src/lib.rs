//! Replication: openraft over RocksDB and tonic.
