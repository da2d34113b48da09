//! When a voter stands for election, and when it helps another to. It is decided from memory alone,
//! so that a slow disk makes an election longer and never makes it fail.

use std::time::Duration;

use tokio::time::Instant;

use crate::Timing;
use crate::store::Ballot;
use crate::types::LeaderId;

/// What this node has heard from leaders.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Heard {
    /// The newest. The core may not know of it yet, since it first has to save a vote.
    pub leader: Option<LeaderId>,
    /// When a leader that does not give way was last heard, or else when this node started.
    pub at: Instant,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Loyalty {
    pub heard: Heard,
    pub ballot: Ballot,
    /// To the last leader. Its next heartbeat waits for the answer to the one before.
    pub round_trip: Duration,
    pub timing: Timing,
}

impl Loyalty {
    /// Until then, this node grants no vote.
    pub fn lease_ends(&self) -> Instant {
        self.heard.at + self.lease()
    }

    /// A vote that has just been cast may be about to make a leader, so it is given time too.
    pub fn would_vote(&self, now: Instant) -> bool {
        !self.ballot.is_saving && now >= self.quiet_since() + self.lease()
    }

    /// The soonest that this node stands, if the leader is known to be dead. A candidate that it has
    /// voted for gets the time to sync twice, as long as this node's own sync took.
    pub fn may_stand_at(&self) -> Instant {
        let syncs = self.ballot.saved.filter(|(at, _)| *at > self.heard.at);
        self.quiet_since() + self.lease() + syncs.map_or(Duration::ZERO, |(_, took)| took * 2)
    }

    /// When it stands if the leader is merely silent. `luck`, from 0 to 1, keeps the voters apart.
    pub fn stands_at(&self, luck: f64) -> Instant {
        self.may_stand_at() + self.round_trip + self.timing.round(luck)
    }

    pub fn quiet_since(&self) -> Instant {
        self.ballot.saved.map_or(self.heard.at, |(at, _)| at.max(self.heard.at))
    }

    fn lease(&self) -> Duration {
        self.timing.leader_lease() + self.round_trip * 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    fn on_a_lan(at: Instant) -> Loyalty {
        let (heard, ballot) = (Heard { leader: None, at }, Ballot::default());
        Loyalty { heard, ballot, round_trip: Duration::ZERO, timing: Timing::default() }
    }

    #[test]
    fn a_silent_leader_gets_the_election_timeout_and_three_round_trips() {
        let start = Instant::now();
        let lan = on_a_lan(start);
        assert_eq!([0.0, 1.0].map(|luck| lan.stands_at(luck) - start), [ms(600), ms(720)]);
        assert_eq!(lan.may_stand_at() - start, ms(360));
        let far = Loyalty { round_trip: ms(300), ..lan };
        assert_eq!(far.stands_at(0.0) - start, ms(1500));
        assert!(far.would_vote(far.may_stand_at()) && !far.would_vote(start + ms(900)));
    }

    #[test]
    fn a_slow_vote_holds_a_node_back_only_until_it_hears_a_leader() {
        let (start, saved) = (Instant::now(), ms(30_000));
        let mut voter = on_a_lan(start);
        voter.ballot.is_saving = true;
        assert!(!voter.would_vote(start + saved));

        voter.ballot = Ballot { saved: Some((start + saved, saved)), ..Ballot::default() };
        assert_eq!(voter.may_stand_at() - start, saved * 3 + ms(360));
        assert!(voter.would_vote(start + saved + ms(360)));
        voter.heard.at = start + saved + ms(1);
        assert_eq!(voter.may_stand_at() - voter.heard.at, ms(360));
    }
}
