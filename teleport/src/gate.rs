//! Runs a VM's blocking calls off the async threads, one after another.
//!
//! A blocking call carries on when its future is dropped. Without the gate, the `pause` of a
//! cancelled teleport could land after the `resume` that was meant to undo it.

use std::sync::Arc;

use tokio::sync::Mutex;

use crate::Error;

#[derive(Clone, Default)]
pub(crate) struct Gate(Arc<Mutex<()>>);

impl Gate {
    /// For a call that only reads, and may take long: nothing has to wait for it.
    pub fn unordered() -> Self {
        Self::default()
    }

    pub async fn run<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        let turn = Arc::clone(&self.0).lock_owned().await;
        let task = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            call()
        });
        task.await.map_err(|error| Error::Vm(error.into()))
    }

    pub async fn call<V: ?Sized + Send + Sync + 'static, T: Send + 'static>(
        &self,
        vm: &Arc<V>,
        call: impl FnOnce(&V) -> Result<T, ignite_vmm::Error> + Send + 'static,
    ) -> Result<T, Error> {
        let vm = Arc::clone(vm);
        self.run(move || call(&vm)).await?.map_err(Error::from)
    }
}
