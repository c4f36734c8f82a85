/*
 * One block's voting among four parties, of which one is Byzantine, with power cuts.
 *
 * It checks the rule by which round 0's proposal and prevote leave before they are synced:
 *
 *   1. They may do so only if this life has made a record of the block before durable.
 *   2. A consenter that restarts with its journal at block k proposes nothing in round 0 of any block
 *      up to k + 1, and prevotes there only nil or what the journal holds.
 *   3. Every other vote is synced first, with all that led to it.
 *
 * Messages are never taken back, and each party sees any part of them at any time. The Byzantine party
 * has sent every vote that there is, so a quorum is two of the three correct parties. It may be the
 * proposer of any round, and then proposes anything to anyone.
 *
 * Each of WITHOUT_RULE_1, WITHOUT_RULE_2 and WITHOUT_RULE_3 takes a rule out, and must lead to two
 * decisions.
 */

#define PARTIES 3
#define ROUNDS 2

/* Values. A set of them is a mask. Nil votes only let time pass, which it may do anyway. */
#define NIL 0
#define A 2
#define B 4

#define PROPOSE 0
#define PREVOTE 1
#define PRECOMMIT 2

/* The last block in a journal: this one, the one before, or an earlier one. */
#define EARLIER 0
#define BEFORE 1
#define THIS 2

typedef Voter {
  unsigned round : 2;
  unsigned step : 2;
  unsigned locked : 3;
  unsigned key : 2
}

Voter memory[PARTIES];
Voter disk[PARTIES];
bool has_written[PARTIES];
bool is_wary[PARTIES];

byte prevotes[ROUNDS * PARTIES];
byte precommits[ROUNDS * PARTIES];
/* What party 0 has proposed in round 0, if that is its turn. */
byte proposals;
bool is_proposer_correct;

#define has(votes, r, p, v) ((votes[(r) * PARTIES + (p)] & (v)) != 0)
#define quorum(votes, r, v) (has(votes, r, 0, v) + has(votes, r, 1, v) + has(votes, r, 2, v) >= 2)
#define is_decided(v) (quorum(precommits, 0, v) || quorum(precommits, 1, v))
#define is_proposed(v) (me.round > 0 || !is_proposer_correct || (proposals & (v)) != 0)
#define me memory[p]

#ifdef WITHOUT_RULE_1
#define may_skip_sync (me.round == 0)
#else
#define may_skip_sync (me.round == 0 && has_written[p])
#endif

inline copy(from, to) {
  to.round = from.round;
  to.step = from.step;
  to.locked = from.locked;
  to.key = from.key
}

inline sync() {
  me.key = THIS;
  has_written[p] = false;
  copy(me, disk[p])
}

inline prevote(v) {
  me.step = PREVOTE;
  is_wary[p] = false;
  if
  :: may_skip_sync
  :: else -> sync()
  fi;
  prevotes[me.round * PARTIES + p] = prevotes[me.round * PARTIES + p] | v
}

inline precommit(v) {
  me.step = PRECOMMIT;
  if
  :: v != NIL -> me.locked = v
  :: else
  fi;
#ifndef WITHOUT_RULE_3
  sync();
#endif
  precommits[me.round * PARTIES + p] = precommits[me.round * PARTIES + p] | v
}

/* Tendermint's rule: a lock gives way only to a quorum's prevotes of the same round or a later one. */
#define may_prevote(v) (me.step == PROPOSE && is_proposed(v) && !(is_wary[p] && me.round == 0) && \
  (me.locked == NIL || me.locked == (v) || (me.round == 1 && quorum(prevotes, 0, v))))

#define may_propose (p == 0 && is_proposer_correct && me.round == 0 && me.step == PROPOSE && !is_wary[p])

inline propose(v) {
  prevote(v);
  proposals = proposals | v
}

#define are_two(values) (((values) & (A | B)) == (A | B))
#define has_signed_twice (are_two(proposals) || are_two(prevotes[p]) || are_two(prevotes[PARTIES + p]))

/* A receipt or a reader may have shown any value that a quorum precommitted. */
#if defined(WITHOUT_RULE_1) || defined(WITHOUT_RULE_2) || defined(WITHOUT_RULE_3)
#define is_broken (is_decided(A) && is_decided(B))
#else
#define is_broken ((is_decided(A) && is_decided(B)) || has_signed_twice)
#endif

proctype consenter(byte p) {
end:
  do
  /* It votes on the block before, which it may also just fetch from the others. */
  :: d_step { me.key < THIS && me.step == PROPOSE && me.round == 0 && !has_written[p] ->
       me.key = BEFORE; disk[p].key = BEFORE; has_written[p] = true }
  :: d_step { may_propose -> propose(A) }
  :: d_step { may_propose -> propose(B) }
  :: d_step { may_prevote(A) -> prevote(A) }
  :: d_step { may_prevote(B) -> prevote(B) }
  :: d_step { me.step == PROPOSE -> prevote(NIL) }
  :: d_step { me.step == PREVOTE && quorum(prevotes, me.round, A) -> precommit(A) }
  :: d_step { me.step == PREVOTE && quorum(prevotes, me.round, B) -> precommit(B) }
  :: d_step { me.step == PREVOTE -> precommit(NIL) }
  :: d_step { me.round + 1 < ROUNDS -> me.round++; me.step = PROPOSE; is_wary[p] = false }
  /* A write for any other reason, or the part of one that a power cut leaves. */
  :: d_step { me.step != disk[p].step || me.round != disk[p].round -> sync() }
  :: d_step {
       copy(disk[p], me);
       has_written[p] = false;
#ifndef WITHOUT_RULE_2
       is_wary[p] = me.key >= BEFORE && me.round == 0 && me.step == PROPOSE
#endif
     }
  :: d_step { is_broken -> assert(false) }
  od
}

init {
  byte p;
  atomic {
    if
    :: is_proposer_correct = true
    :: skip
    fi;
    for (p : 0 .. PARTIES - 1) { run consenter(p) }
  }
}
