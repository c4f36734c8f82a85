/*
 * One shard with one session: terms, forks, the window, marks and fencing.
 *
 * Every primary is Byzantine, and offers any batcher any entry at any time: one of two plain transactions,
 * or any run that the session's two holders have ever signed. The Byzantine party attests everything, so one
 * correct share completes a set. Two correct batchers are enough to attest both sides of a fork. They apply
 * headers late, and restart. A batch holds one entry, and its id is the whole chain up to it.
 *
 * The ledger must repeat no plain transaction within the window. It must hold the session's numbers in order,
 * each once, and none from a holder that was fenced. Each of these takes a rule out, and must break that:
 *
 *   WITHOUT_PREVIOUS   Consensus takes a batch only if its ancestors are the ordered ones.
 *   WITHOUT_ANCESTORS  A batch's window counts its unordered ancestors.
 *   WITHOUT_ROLLBACK   Marks roll back when a batch dies.
 *   WITHOUT_CARRY      A batch that would push the mark out of the window carries it forward.
 *   WITHOUT_FENCING    Payloads fit only in the mark's epoch.
 */

#define HEIGHTS 5
#define TERMS 2
#define W 2
#define K 2

/* A run is named by the mark that it leaves: its epoch, and its last number, which is 0 for an opening. */
#define run_of(epoch, number) ((epoch) * 4 + (number))
#define epoch_of(mark) ((mark) / 4)
#define number_of(mark) ((mark) % 4)
#define is_plain(entry) ((entry) < 4)

typedef Chain {
  byte entries[HEIGHTS];
  /* The mark that each batch states, as a run or by carrying it. 0 if it states none. */
  byte stated[HEIGHTS];
  byte length;
  byte ordered;
  byte term;
  /* After the ordered batches, and after all. */
  byte mark;
  byte tip_mark
}

Chain ledger;
Chain chains[2];
hidden byte at, found, after;

#define me chains[p]

/* Sets `after` to the mark that follows the run, or to 0 if it does not fit. */
inline fit(before, entry, checks_epoch) {
  if
  :: number_of(entry) == 0 && epoch_of(entry) == epoch_of(before) + 1 -> after = entry + number_of(before)
  :: number_of(entry) == number_of(before) + 1 && before != 0 && (!checks_epoch || epoch_of(entry) == epoch_of(before)) ->
     after = before + 1
  :: else -> after = 0
  fi
}

/* Sets `found` if the entry is among the W batches below `end`. */
inline find(chain, end, entry) {
  found = false;
  for (at : 0 .. HEIGHTS - 1) { found = found || (at < end && at + W >= end && chain.entries[at] == entry) }
}

inline kill_unordered() {
  for (at : 0 .. HEIGHTS - 1) {
    if
    :: at >= me.ordered -> me.entries[at] = 0; me.stated[at] = 0
    :: else
    fi
  };
  me.length = me.ordered;
#ifndef WITHOUT_ROLLBACK
  me.tip_mark = me.mark
#endif
}

inline attest(entry) {
  if
  :: is_plain(entry) ->
#ifdef WITHOUT_ANCESTORS
     find(me, me.ordered, entry);
#else
     find(me, me.length, entry);
#endif
     after = 0;
#ifndef WITHOUT_CARRY
     /* With a window of two, the mark stays only if the batch before states it. */
     if
     :: me.length > 0 && me.stated[me.length - 1] == 0 -> after = me.tip_mark
     :: else
     fi
#endif
  :: else ->
#ifdef WITHOUT_FENCING
     fit(me.tip_mark, entry, false);
#else
     fit(me.tip_mark, entry, true);
#endif
     found = (after == 0)
  fi;
  if
  :: !found ->
     me.entries[me.length] = entry;
     me.stated[me.length] = after;
     me.tip_mark = (after -> after : me.tip_mark);
     me.length++
  :: else
  fi
}

/* The ledger keeps its own mark, which no restart touches. */
inline order() {
  found = false;
#ifndef WITHOUT_PREVIOUS
  for (at : 0 .. HEIGHTS - 1) { found = found || (at < ledger.length && me.entries[at] != ledger.entries[at]) };
#endif
  if
  :: !found ->
     if
     :: is_plain(me.entries[ledger.length]) ->
        find(ledger, ledger.length, me.entries[ledger.length]);
        assert(!found)
     :: else ->
        fit(ledger.mark, me.entries[ledger.length], true);
        assert(after != 0);
        ledger.mark = after
     fi;
     ledger.entries[ledger.length] = me.entries[ledger.length];
     ledger.stated[ledger.length] = me.stated[ledger.length];
     ledger.length++
  :: else
  fi
}

/* An ordered batch replaces a fork, and is taken unchecked. */
inline apply() {
  if
  :: me.entries[me.ordered] != ledger.entries[me.ordered] ->
     kill_unordered();
     me.entries[me.ordered] = ledger.entries[me.ordered];
     me.stated[me.ordered] = ledger.stated[me.ordered];
     me.tip_mark = (me.stated[me.ordered] -> me.stated[me.ordered] : me.tip_mark);
     me.length++
  :: else
  fi;
  me.mark = (me.stated[me.ordered] -> me.stated[me.ordered] : me.mark);
  me.ordered++
}

/* It reads its window and its unordered batches back, and nothing older. */
inline restart() {
  me.tip_mark = 0;
  me.mark = 0;
  for (at : 0 .. HEIGHTS - 1) {
    me.tip_mark = (at + W >= me.ordered && me.stated[at] -> me.stated[at] : me.tip_mark);
    me.mark = (at < me.ordered -> me.tip_mark : me.mark)
  }
}

#define has_room (me.length < HEIGHTS && me.length < me.ordered + K)

proctype batcher(byte p) {
end:
  do
  :: d_step { has_room -> attest(1) }
  :: d_step { has_room -> attest(2) }
  :: d_step { has_room -> attest(run_of(1, 0)) }
  :: d_step { has_room -> attest(run_of(1, 1)) }
  :: d_step { has_room -> attest(run_of(1, 2)) }
  :: d_step { has_room -> attest(run_of(2, 0)) }
  :: d_step { has_room -> attest(run_of(2, 1)) }
  :: d_step { has_room -> attest(run_of(2, 2)) }
  :: d_step { me.term == ledger.term && me.length > ledger.length -> order(); skip }
  :: d_step { me.ordered < ledger.length -> apply() }
  :: d_step { me.term < ledger.term && me.ordered == ledger.length -> kill_unordered(); me.term = ledger.term }
  :: d_step { ledger.term + 1 < TERMS -> ledger.term++ }
  :: d_step { restart(); skip }
  od
}

init {
  atomic { run batcher(0); run batcher(1) }
}
