//! OCI images: registries, archives, root disks and the content store.
