//! The agent in real Linux guests, on the `kvm` engine.

mod agent;

fn engine() -> impl ignite_vmm::Engine {
    ignite_vmm::KvmEngine::new().unwrap()
}
