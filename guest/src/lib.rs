//! What runs inside a VM, packaged for the host.
