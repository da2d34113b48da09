//! A swarm with no I/O: a log index, a clock, a store, and nodes that do as they are told.

use std::collections::BTreeMap;

use ignite_proto::api::ServicePolicy;
use ignite_proto::store::{control_vm::Action, request::Command, *};
use ignite_swarm::address::{DEFAULT_NETWORK_ID, Pool};
use ignite_swarm::plan::plan_schedule;
use ignite_swarm::service::{ServiceExt, resolve_policy};
use ignite_swarm::{NodeId, Reject, State, VmView};

pub const IMAGE: &str = "sha256:abcd01";
pub const NODE_MIB: u64 = 1024;

#[derive(Default)]
pub struct Sim {
    pub state: State,
    pub store: BTreeMap<Vec<u8>, Vec<u8>>,
    pub now: i64,
    counter: u64,
}

pub fn spec(memory_mib: u64) -> Option<VmSpec> {
    let networks = vec![DEFAULT_NETWORK_ID];
    Some(VmSpec { image_id: IMAGE.into(), memory_mib, networks, ..Default::default() })
}

pub fn node(id: NodeId) -> Node {
    let process = NodeProcess {
        id: "first".into(),
        address: format!("host{id}"),
        engine: "kvm".into(),
        memory_mib: NODE_MIB,
        ..Default::default()
    };
    let public_key = id.to_be_bytes().to_vec().into();
    Node { id, name: format!("n{id}"), public_key, process: Some(process), ..Default::default() }
}

impl Sim {
    /// Nodes 1 to `nodes`, and one image.
    pub fn new(nodes: u64) -> Self {
        let mut sim = Self { now: 1_000_000, ..Self::default() };
        let address_pool = Some(Pool::parse("").unwrap().to_record());
        let cluster =
            Some(Cluster { join_secret: "secret".into(), address_pool, ..Default::default() });
        sim.must(Command::InitCluster(InitCluster { cluster, node: Some(node(1)) }));
        (2..=nodes).for_each(|id| sim.join(node(id), "secret").unwrap());
        let oci = Some(OciImage::default());
        let images = vec![Image { id: IMAGE.into(), oci, holders: vec![1], ..Default::default() }];
        let tags = vec![Tag { name: "app:1".into(), image_id: IMAGE.into() }];
        sim.must(Command::AddImages(AddImages { images, tags }));
        sim
    }

    pub fn new_id(&mut self) -> String {
        self.counter += 1;
        format!("{:08x}", self.counter)
    }

    pub fn request(&mut self, id: &'static str, command: Command) -> Result<(), Reject> {
        let request = Request {
            version: self.state.level(),
            id: id.into(),
            time: self.now,
            command: Some(command),
            ..Request::default()
        };
        let mut changes = Vec::new();
        self.counter += 1;
        let outcome = self.state.apply(self.counter, request, &mut changes).unwrap();
        if id.is_empty() && outcome.rejection.is_some() {
            assert_eq!(changes, [], "a rejected command wrote something");
        }
        for change in changes {
            match change.value {
                Some(value) => self.store.insert(change.key, value),
                None => self.store.remove(&change.key),
            };
        }
        outcome.rejection.map_or(Ok(()), |rejection| Err(rejection.into()))
    }

    pub fn send(&mut self, command: Command) -> Result<(), Reject> {
        self.request("", command)
    }

    pub fn must(&mut self, command: Command) {
        self.send(command).unwrap();
    }

    pub fn join(&mut self, node: Node, secret: &'static str) -> Result<(), Reject> {
        self.send(Command::AddNode(AddNode {
            node: Some(node),
            join_secret: secret.into(),
            level: 0,
        }))
    }

    pub fn raise_level(&mut self) {
        let processes = self.state.nodes().map(|it| it.process.clone().unwrap().id).collect();
        self.must(Command::RaiseLevel(RaiseLevel { level: 2, processes }));
    }

    pub fn set_down(&mut self, node_id: NodeId, down: bool) -> Result<(), Reject> {
        self.send(Command::SetNodeDown(SetNodeDown { node_id, down }))
    }

    pub fn set_availability(&mut self, node_id: NodeId, availability: Availability) {
        let availability = Some(availability.into());
        let update = UpdateNode { node_id, availability, max_labels: 9, ..Default::default() };
        self.must(Command::UpdateNode(update));
    }

    pub fn restart_node(&mut self, node_id: NodeId) -> Result<(), Reject> {
        self.restart_with(node_id, Vec::new())
    }

    pub fn restart_with(&mut self, node_id: NodeId, saved: Vec<String>) -> Result<(), Reject> {
        let process = node(node_id).process.map(|p| NodeProcess { id: self.new_id(), ..p });
        self.send(Command::StartNode(StartNode { node_id, process, saved }))
    }

    /// Its name says whether it is exclusive.
    pub fn create_service(
        &mut self,
        name: &str,
        replicas: u32,
        mib: u64,
    ) -> Result<String, Reject> {
        let id = self.new_id();
        let service = Service {
            id: id.clone(),
            name: name.into(),
            replicas,
            exclusive: name.starts_with("exclusive"),
            spec: spec(mib),
            ..Default::default()
        };
        self.send(Command::CreateService(service)).map(|()| id)
    }

    /// A service of 64 MiB replicas, changed by `edit`.
    pub fn declare(
        &mut self,
        name: &str,
        replicas: u32,
        edit: impl FnOnce(&mut VmSpec, &mut ServicePolicy),
    ) -> String {
        let (id, mut spec, mut policy) =
            (self.new_id(), spec(64).unwrap(), ServicePolicy::default());
        edit(&mut spec, &mut policy);
        let (spec, policy) = (Some(spec), Some(resolve_policy(policy).unwrap()));
        self.must(Command::CreateService(Service {
            id: id.clone(),
            name: name.into(),
            replicas,
            spec,
            policy,
            ..Default::default()
        }));
        id
    }

    pub fn update(
        &mut self,
        service_id: &str,
        edit: impl FnOnce(&mut VmSpec),
    ) -> Result<(), Reject> {
        let service = self.state.find_service(service_id)?;
        let mut definition = service.definition();
        edit(definition.spec.as_mut().unwrap());
        let (service_id, if_version, definition) =
            (service.id.clone(), service.version, Some(definition));
        self.send(Command::UpdateService(UpdateService {
            service_id,
            if_version,
            definition,
            force: false,
        }))
    }

    pub fn label(&mut self, node_id: NodeId, zone: &str) {
        let add_labels = [("zone".into(), zone.into())].into();
        self.must(Command::UpdateNode(UpdateNode {
            node_id,
            add_labels,
            max_labels: 9,
            ..Default::default()
        }));
    }

    pub fn run(&mut self, name: &str, node_id: NodeId, mib: u64) -> Result<String, Reject> {
        let id = self.new_id();
        let create = CreateVm {
            id: id.clone(),
            name: name.into(),
            spec: spec(mib),
            node_id,
            ..Default::default()
        };
        self.send(Command::CreateVm(create)).map(|()| id)
    }

    pub fn control(&mut self, vm_id: &str, action: Action) -> Result<(), Reject> {
        let vm_id = vm_id.into();
        self.send(Command::ControlVm(ControlVm {
            vm_id,
            action: action.into(),
            ..Default::default()
        }))
    }

    pub fn grow(&mut self, view: &VmView, memory_mib: u64) -> Result<(), Reject> {
        let Vm { id, run, node_id, .. } = Vm::clone(&view.vm);
        self.send(Command::GrowVm(GrowVm { vm_id: id, run, node_id, memory_mib }))
    }

    pub fn begin_teleport(&mut self, view: &VmView, target: NodeId) -> Result<EndTeleport, Reject> {
        let (vm_id, teleport_id) = (view.vm.id.clone(), self.new_id());
        self.send(Command::BeginTeleport(BeginTeleport {
            vm_id: vm_id.clone(),
            teleport_id: teleport_id.clone(),
            source: view.vm.node_id,
            target,
            is_cold: view.is_at_rest(),
        }))?;
        let open = self.state.vm(&vm_id).unwrap().vm.teleport.clone().unwrap();
        let (epoch, target_process) = (view.vm.epoch, open.target_process);
        Ok(EndTeleport { vm_id, teleport_id, hand_over: true, epoch, target_process })
    }

    pub fn vm(&self, name: &str) -> VmView {
        self.state.find_vm(name).unwrap().clone()
    }

    fn report_from(&mut self, view: &VmView, statuses: Vec<VmStatus>, gone: Vec<String>) {
        let node_id = view.vm.node_id;
        if let Some(process) = self.state.process(node_id).map(|process| process.id.clone()) {
            self.must(Command::ReportVms(ReportVms { node_id, process, statuses, gone }));
        }
    }

    pub fn report(&mut self, view: &VmView, phase: Phase) {
        let mut status = VmStatus { phase: phase.into(), ..VmStatus::clone(&view.status) };
        match phase {
            Phase::Running => status.started_at = self.now,
            Phase::Failed => status.finished_at = self.now,
            _ => (status.finished_at, status.exit_code) = (self.now, Some(1)),
        }
        self.report_from(view, vec![status], Vec::new());
    }

    pub fn succeed(&mut self, view: &VmView) {
        let (phase, exit_code, finished_at) = (Phase::Exited.into(), Some(0), self.now);
        self.report_from(
            view,
            vec![VmStatus { phase, exit_code, finished_at, ..VmStatus::clone(&view.status) }],
            Vec::new(),
        );
    }

    pub fn plan(&mut self) -> Vec<Step> {
        let state = self.state.clone();
        plan_schedule(&state, self.now, || self.new_id()).steps
    }

    /// Lets the leader and the ready nodes work until nothing is left to do at this time.
    pub fn settle(&mut self) {
        self.settle_watching(|_| {});
    }

    /// A VM whose command is `bad` exits at once.
    pub fn settle_watching(&mut self, mut watch: impl FnMut(&State)) {
        for _ in 0..200 {
            let before = self.state.clone();
            let steps = self.plan();
            let is_idle = steps.is_empty();
            self.must(Command::Plan(Plan { steps }));
            watch(&self.state);
            for view in before.vms().filter(|view| before.is_ready(view.vm.node_id)) {
                if view.is_removed() {
                    self.report_from(view, Vec::new(), vec![view.vm.id.clone()]);
                } else if view.is_wanted() && !view.is_running() {
                    self.report(
                        view,
                        if view.spec().argv == ["bad"] { Phase::Exited } else { Phase::Running },
                    );
                } else if !view.is_wanted() && !view.has_ended() {
                    self.report(view, Phase::Exited);
                }
            }
            if is_idle && self.state == before {
                return;
            }
        }
        panic!("the swarm never settles");
    }

    /// The node of each running, wanted replica, in ascending order.
    pub fn spread(&self, service: &str) -> Vec<NodeId> {
        let running = self.state.replicas(service).filter(|vm| vm.is_wanted() && vm.is_running());
        let mut nodes: Vec<_> = running.map(|view| view.vm.node_id).collect();
        nodes.sort_unstable();
        nodes
    }
}

#[track_caller]
pub fn refused<T: std::fmt::Debug>(result: Result<T, Reject>, cause: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(cause), "{message}");
}
