//! Checks every interleaving of a handover with stateright.
//!
//! The log is the real `State::apply`, and the two nodes decide by the real `Ticket` and `Handover`.
//! The model adds what the world may do: a proposal is delayed without limit or lost, a node hears of
//! the log late (which also stands for being frozen or cut off), a node is killed and starts again,
//! and the leader marks either node down. Two teleports are tried, so a retry and a move back are
//! covered.

use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use ignite_proto::store::{NodeProcess, Request, SetNodeDown, StartNode, request::Command};
use ignite_swarm::handover::{Handover, Ticket};
use ignite_swarm::{NodeId, State};
use stateright::{Checker, Model, Property};

use crate::sim::{Sim, node};

const TELEPORTS: u8 = 2;
const FAULTS: u8 = 1;

/// A way to get the protocol wrong, which the check must find.
#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    SourceResumesWhenInDoubt,
    TargetRunsUnbidden,
    SourceNeverAborts,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Part {
    Nothing,
    /// It has the guest, at this stage of its life: the count of times that it has been resumed.
    Runs(u8),
    Opening(u8, u8),
    Copying(Handover, u8),
    /// Paused, with the handover not yet proposed.
    Sent(Handover, u8),
    Deciding(Handover, u8),
    Holding(Ticket, u8),
}

/// A command, named so that it can be hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Entry {
    Begin(u8, usize),
    HandOver(u8),
    Abort(u8),
    Restart(usize),
    Down(usize),
}

#[derive(Clone, Debug)]
struct World {
    /// The entries that changed anything, and the state before the first and after each.
    log: Vec<Entry>,
    states: Vec<Arc<State>>,
    /// How much of the log each node has applied.
    heard: [usize; 2],
    parts: [Part; 2],
    in_flight: BTreeSet<Entry>,
    handovers: Vec<Handover>,
    was_killed: [bool; 2],
    teleports: u8,
    faults: u8,
    /// The newest stage at which the guest has run anywhere.
    life: u8,
    has_gone_back: bool,
}

impl World {
    fn key(&self) -> impl Hash + PartialEq {
        let counts = (self.teleports, self.faults, self.life, self.has_gone_back, self.was_killed);
        (&self.log, self.heard, &self.parts, &self.in_flight, &self.handovers, counts)
    }

    fn running(&self) -> impl Iterator<Item = usize> {
        let runs =
            |part: &Part| matches!(part, Part::Runs(_) | Part::Opening(..) | Part::Copying(..));
        (0..2).filter(move |at| runs(&self.parts[*at]))
    }

    fn resume(&mut self, at: usize, stage: u8) {
        self.has_gone_back |= stage != self.life;
        self.life += 1;
        self.parts[at] = Part::Runs(self.life);
    }
}

impl Hash for World {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.key().hash(hasher);
    }
}

impl PartialEq for World {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

#[derive(Clone, Debug, PartialEq)]
enum Action {
    Commit(Entry),
    Lose(Entry),
    Hear(usize),
    /// The node does what it would do next.
    Proceed(usize),
    /// It times out, is cancelled, or loses the other node.
    GiveUp(usize),
    Kill(usize),
    MarkDown(usize),
}

struct Protocol {
    vm_id: String,
    first: Arc<State>,
    flaw: Option<Flaw>,
}

fn id(at: usize) -> NodeId {
    at as u64 + 1
}

impl Protocol {
    fn ticket(&self, number: u8) -> Ticket {
        Ticket { vm_id: self.vm_id.clone(), id: number.to_string() }
    }

    fn commit(&self, world: &mut World, entry: Entry) {
        let command = match entry {
            Entry::Begin(number, at) => self.ticket(number).begin(id(at), id(1 - at)),
            Entry::Abort(number) => self.ticket(number).abort(),
            Entry::HandOver(number) => world
                .handovers
                .iter()
                .find(|one| one.ticket == self.ticket(number))
                .unwrap()
                .command(),
            Entry::Restart(at) => {
                let process = node(id(at)).process.map(|p| NodeProcess { id: "again".into(), ..p });
                Command::StartNode(StartNode { saved: Vec::new(), node_id: id(at), process })
            }
            Entry::Down(at) => Command::SetNodeDown(SetNodeDown { node_id: id(at), down: true }),
        };
        let (mut state, mut changes) = (State::clone(world.states.last().unwrap()), Vec::new());
        let request = Request { command: Some(command), ..Request::default() };
        state.apply(world.log.len() as u64, request, &mut changes).unwrap();
        if !changes.is_empty() {
            world.log.push(entry);
            world.states.push(Arc::new(state));
        }
    }

    /// As `node/worker/src/teleport` does it. `None` while the node waits.
    fn proceed(&self, world: &mut World, at: usize) -> Option<()> {
        let state = world.states[world.heard[at]].clone();
        let number = |ticket: &Ticket| ticket.id.parse().unwrap();
        match world.parts[at].clone() {
            Part::Nothing => return None,
            Part::Runs(stage) => match &state.vm(&self.vm_id)?.vm.teleport {
                // One that nothing is carrying out.
                Some(open) => {
                    return world
                        .in_flight
                        .insert(Entry::Abort(open.id.parse().ok()?))
                        .then_some(());
                }
                None if world.teleports == TELEPORTS => return None,
                None => {
                    world.teleports += 1;
                    world.in_flight.insert(Entry::Begin(world.teleports, at));
                    world.parts[at] = Part::Opening(world.teleports, stage);
                }
            },
            Part::Opening(number, stage) => {
                world.parts[at] = Part::Copying(self.ticket(number).handover(&state)?, stage);
            }
            Part::Copying(handover, stage) => {
                // The target takes a VM only for a teleport that it has seen open.
                handover.ticket.open(&world.states[world.heard[1 - at]])?;
                if world.parts[1 - at] != Part::Nothing {
                    return None;
                }
                world.parts[1 - at] = Part::Holding(handover.ticket.clone(), stage);
                world.parts[at] = Part::Sent(handover, stage);
            }
            Part::Sent(handover, stage) => {
                world.in_flight.insert(Entry::HandOver(number(&handover.ticket)));
                world.handovers.push(handover.clone());
                world.parts[at] = Part::Deciding(handover, stage);
            }
            Part::Deciding(handover, stage) => match handover.may_source_resume(&state) {
                Some(true) => world.resume(at, stage),
                Some(false) => world.parts[at] = Part::Nothing,
                None if self.flaw == Some(Flaw::SourceNeverAborts) => return None,
                None => {
                    return world
                        .in_flight
                        .insert(Entry::Abort(number(&handover.ticket)))
                        .then_some(());
                }
            },
            Part::Holding(_, stage) if self.flaw == Some(Flaw::TargetRunsUnbidden) => {
                world.resume(at, stage)
            }
            Part::Holding(ticket, stage) => match ticket.may_target_run(&state)? {
                true => world.resume(at, stage),
                false => world.parts[at] = Part::Nothing,
            },
        }
        Some(())
    }

    fn give_up(&self, world: &mut World, at: usize) -> Option<()> {
        match world.parts[at] {
            Part::Opening(_, stage) | Part::Copying(_, stage) => {
                world.parts[at] = Part::Runs(stage)
            }
            Part::Sent(_, stage) => world.resume(at, stage),
            Part::Deciding(_, stage) if self.flaw == Some(Flaw::SourceResumesWhenInDoubt) => {
                world.resume(at, stage)
            }
            _ => return None,
        }
        Some(())
    }

    /// Nothing is on its way, everyone has heard everything, and nobody has anything left to do.
    fn is_settled(&self, world: &World) -> bool {
        let is_idle = |at| {
            world.heard[at] == world.log.len()
                && self.proceed(&mut world.clone(), at).is_none()
                && self.give_up(&mut world.clone(), at).is_none()
        };
        world.in_flight.is_empty() && (0..2).all(is_idle)
    }
}

impl Model for Protocol {
    type State = World;
    type Action = Action;

    fn init_states(&self) -> Vec<World> {
        vec![World {
            log: Vec::new(),
            states: vec![self.first.clone()],
            heard: [0; 2],
            parts: [Part::Runs(0), Part::Nothing],
            in_flight: BTreeSet::new(),
            handovers: Vec::new(),
            was_killed: [false; 2],
            teleports: 0,
            faults: 0,
            life: 0,
            has_gone_back: false,
        }]
    }

    fn actions(&self, world: &World, actions: &mut Vec<Action>) {
        for entry in world.in_flight.iter().copied() {
            actions.push(Action::Commit(entry));
            // The others are proposed again until they are committed.
            actions.extend(
                matches!(entry, Entry::Begin(..) | Entry::HandOver(_))
                    .then_some(Action::Lose(entry)),
            );
        }
        for at in 0..2 {
            actions.extend((world.heard[at] < world.log.len()).then_some(Action::Hear(at)));
            actions.extend([Action::Proceed(at), Action::GiveUp(at)]);
            if world.faults < FAULTS {
                actions.extend([Action::Kill(at), Action::MarkDown(at)]);
            }
        }
    }

    fn next_state(&self, world: &World, action: Action) -> Option<World> {
        let mut world = world.clone();
        match action {
            Action::Commit(entry) => {
                world.in_flight.remove(&entry);
                self.commit(&mut world, entry);
            }
            Action::Lose(entry) => drop(world.in_flight.remove(&entry)),
            Action::Hear(at) => world.heard[at] += 1,
            Action::Proceed(at) => self.proceed(&mut world, at)?,
            Action::GiveUp(at) => self.give_up(&mut world, at)?,
            Action::Kill(at) => {
                (world.parts[at], world.was_killed[at]) = (Part::Nothing, true);
                world.in_flight.insert(Entry::Restart(at));
                world.faults += 1;
            }
            Action::MarkDown(at) => {
                self.commit(&mut world, Entry::Down(at));
                world.faults += 1;
            }
        }
        Some(world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        fn owner(protocol: &Protocol, world: &World) -> (usize, u64) {
            let vm = &world.states.last().unwrap().vm(&protocol.vm_id).unwrap().vm;
            (vm.node_id as usize - 1, vm.epoch)
        }
        vec![
            Property::always("it never runs twice", |_, world: &World| {
                world.running().count() <= 1
            }),
            Property::always("it never goes back in time", |_, world: &World| !world.has_gone_back),
            Property::always("it runs only on its owner", |protocol, world: &World| {
                world.running().all(|at| at == owner(protocol, world).0)
            }),
            Property::always(
                "in the end a live owner runs it",
                |protocol: &Self, world: &World| {
                    let (at, _) = owner(protocol, world);
                    let is_tidy = world.parts[1 - at] == Part::Nothing
                        && (world.was_killed[at] || matches!(world.parts[at], Part::Runs(_)));
                    is_tidy || !protocol.is_settled(world)
                },
            ),
            Property::sometimes("it moves there and back", |protocol, world: &World| {
                owner(protocol, world) == (0, 2) && world.running().eq([0])
            }),
        ]
    }
}

fn check(flaw: Option<Flaw>) -> impl Checker<Protocol> {
    let mut sim = Sim::new(2);
    let vm_id = sim.run("db", 1, 64).unwrap();
    sim.settle();
    let checker = Protocol { vm_id, first: Arc::new(sim.state), flaw }.checker();
    let finish = match flaw {
        Some(_) => stateright::HasDiscoveries::AnyFailures,
        None => stateright::HasDiscoveries::All,
    };
    checker.finish_when(finish).spawn_bfs().join()
}

#[test]
fn no_interleaving_runs_a_vm_twice_or_loses_it() {
    let checker = check(None);
    checker.assert_properties();
    eprintln!("{} states", checker.unique_state_count());
}

#[test]
fn the_check_finds_each_way_of_getting_it_wrong() {
    for flaw in [Flaw::SourceResumesWhenInDoubt, Flaw::TargetRunsUnbidden, Flaw::SourceNeverAborts]
    {
        let mut found = check(Some(flaw)).discoveries();
        found.remove("it moves there and back");
        assert!(!found.is_empty());
    }
}
