//! The agent in real Linux guests, on the `qemu` engine.

mod agent;

fn engine() -> impl ignite_vmm::Engine {
    ignite_vmm::QemuEngine::new().unwrap()
}
