/* The others' heartbeats: who is admitted, who is only unheard, and who is lost. */

#include "ebse_internal.h"

enum { ROUND_TICKS = EBSE_HEARTBEAT_TICKS + EBSE_PROBE_TICKS };
enum { OVERDUE_TICKS = EBSE_TIMEOUT_TICKS - EBSE_PROBE_TICKS + 2, MOST_OVERDUE_BY_CHANCE = 2 };
enum { RESTART_TICKS = MAX(10, EBSE_PROBE_TICKS / 2) };
/* After a late heartbeat, until the bus counts as free. A quota may be used up for a second. */
enum { CALM_TICKS = ROUND_TICKS + (EBSE_OVERBOOKED ? 1000000 / EBSE_PERIOD_US : 0) };

void ebse_peers_forget(ebse_node *node) {
    ebse_peers *peers = &node->peers;
    memset(peers, 0, sizeof *peers);
    peers->busy = peers->alive = peers->missed = peers->outage = peers->loss = peers->lossy = NEVER;
    for (int rank = 0; rank < EBSE_AGENTS; rank++) {
        ebse_peer *peer = &peers->all[rank];
        peer->heard = peer->deadline = peer->asked = peer->dropped = peer->correction = NEVER;
        peer->phase = LEAVING;
    }
}

/* Whether the bus explains a peer's silence. */
static bool may_be_alive(const ebse_peers *peers, const ebse_peer *peer, ebse_tick now) {
    if (peer->phase == LEAVING || peer->has_booted) {
        return false;
    }
    return (now - peers->busy <= CALM_TICKS && now - peers->alive <= EBSE_GRACE_TICKS) ||
           now - MIN(peers->missed, peer->heard) <= EBSE_GRACE_TICKS;
}

/* True if this admits the peer: it is new, has restarted, or was lost. */
static bool take(ebse_node *node, ebse_peer *peer, const uint8_t *data, ebse_tick tick) {
    ebse_peers *peers = &node->peers;
    const uint8_t phase = (uint8_t)ebse_get_bits(data, 22, 2);
    const bool has_restarted = phase != peer->phase && (phase == JOINING || peer->phase == LEAVING);
    const bool is_overdue = tick > peer->deadline;
    const bool admits =
        !peer->is_admitted || has_restarted || (is_overdue && !may_be_alive(peers, peer, tick));
    if (!admits && tick - MAX(peer->heard, 0) > ROUND_TICKS) {
        peers->missed = tick;
    }
    if (admits && is_overdue && peer->heard != NEVER) {
        peers->outage = tick;
    }
    if (admits) {
        ebse_sequence_give_up(node, peer);
        peer->expected = data[0];
        peer->newest = tick;
        peer->mismatches = peer->lateness = 0;
        peer->is_owing = false;
    } else {
        ebse_sequence_on_heartbeat(node, peer, data[0], tick);
    }
    if (phase == RUNNING && (admits || peer->phase != RUNNING) && tick >= 0 &&
        ebse_agents[peer - peers->all].speaks) {
        ebse_account_on_news(node, tick);
    }
    peer->is_admitted = true;
    peer->is_unheard = peer->has_booted = false;
    peer->phase = phase;
    peer->health = data[7];
    peer->heard = tick;
    peer->ask_at = tick + OVERDUE_TICKS;
    peer->deadline = tick + (phase == LEAVING ? 0 : EBSE_TIMEOUT_TICKS);
    peers->alive = MAX(peers->alive, tick);
    return admits;
}

bool ebse_peers_on_heartbeat(ebse_node *node, int sender, const uint8_t *data, ebse_tick arrival) {
    ebse_peers *peers = &node->peers;
    ebse_peer *peer = &peers->all[sender];
    const ebse_tick tick = ebse_unwrap(ebse_get_bits(data, 8, 14), HEARTBEAT_TICK_BITS, arrival);
    const uint32_t phase = ebse_get_bits(data, 22, 2);
    const bool is_followed = peer->is_admitted && peer->phase == phase;
    if (tick < peer->heard ||
        arrival - tick > (is_followed ? EBSE_STALE_TICKS : EBSE_PROBE_TICKS)) {
        return false;
    }
    if (is_followed && tick >= 0 && arrival - tick > EBSE_LATE_TICKS) {
        peers->busy = MAX(peers->busy, arrival);
        peers->outage = arrival - tick > EBSE_PROBE_TICKS ? arrival : peers->outage;
    } else if (arrival <= tick && peer->lateness) {
        peer->lateness--;
    }
    const bool admits = take(node, peer, data, tick);
    if (phase == RUNNING && admits && tick >= 0) {
        /* It ran while we were not taking its frames. An input shows only in the next tick. */
        ebse_mark_diverged(node, arrival + 1);
    } else if (phase == RUNNING && !(peer->health & NO_CHECK)) {
        ebse_compare(node, peer, tick, ebse_get_bits(data, 40, 16));
    }
    return admits;
}

/* Someone listens under this peer's ID, so the peer has probably restarted. */
void ebse_peers_on_boot_up(ebse_node *node, int sender, ebse_tick arrival) {
    ebse_peer *peer = &node->peers.all[sender];
    peer->deadline = MIN(peer->deadline, arrival + RESTART_TICKS);
    peer->ask_at = EBSE_OVERBOOKED ? peer->ask_at : MIN(peer->ask_at, arrival + 2);
    peer->has_booted = true;
}

static void review_silence(ebse_node *node, ebse_peer *peer) {
    if (node->tick > peer->deadline) {
        peer->is_admitted = peer->is_unheard = may_be_alive(&node->peers, peer, node->tick);
    }
    if (!peer->is_admitted) {
        ebse_sequence_give_up(node, peer);
    }
}

/* At a close. Return the peer that says that it is the master, or -1. */
int ebse_peers_review(ebse_node *node) {
    ebse_peers *peers = &node->peers;
    const ebse_tick now = node->tick;
    int master = -1;
    int overdue = 0;
    if (node->outbox.is_mute || !node->is_link_up) {
        peers->busy = peers->outage = now;
    } else if (node->heartbeat.is_unechoed && now - node->heartbeat.sent > EBSE_LATE_TICKS) {
        peers->busy = now;
    }
    peers->has_gaps = false;
    for (int rank = 0; rank < EBSE_AGENTS; rank++) {
        ebse_peer *peer = &peers->all[rank];
        peer->is_to_be_asked = false;
        if (!peer->is_admitted) {
            continue;
        }
        review_silence(node, peer);
        if (peer->missing || peer->has_doubt) {
            ebse_sequence_review(node, peer);
        }
        overdue += peer->is_admitted && now >= peer->ask_at;
        if (IS_RUNNING(peer) && (peer->health & MASTER) &&
            (master < 0 || rank == node->clock.master)) {
            master = rank;
        }
    }
    /* A dead peer is overdue for everyone, so on an overbooked bus we ask only if it looks like
     * loss. */
    const bool looks_like_loss =
        now - peers->missed < EBSE_GRACE_TICKS && overdue <= MOST_OVERDUE_BY_CHANCE;
    for (int rank = 0; overdue && (!EBSE_OVERBOOKED || looks_like_loss) && rank < EBSE_AGENTS;
         rank++) {
        ebse_peer *peer = &peers->all[rank];
        if (peer->is_admitted && now >= peer->ask_at && !(EBSE_OVERBOOKED && peer->is_unheard)) {
            peer->is_to_be_asked = true;
            peer->ask_at = now + EBSE_RETRY_TICKS;
        }
    }
    const ebse_tick loss = MAX(peers->loss, peers->missed);
    if (loss >= now - 1 && now - peers->outage > (ebse_tick)2 * EBSE_TIMEOUT_TICKS) {
        peers->lossy = loss;
    }
    return master;
}

/* Whether a running peer does. */
bool ebse_peers_want_reset(const ebse_node *node) {
    for (int rank = 0; rank < EBSE_AGENTS; rank++) {
        if (IS_RUNNING(&node->peers.all[rank]) && (node->peers.all[rank].health & WANTS_RESET)) {
            return true;
        }
    }
    return false;
}
