/* When we send a heartbeat, and what it says. */

#include "ebse_internal.h"

enum { FAST_TICKS = 3, FOLLOWING_TICKS = 3 * EBSE_TIMEOUT_TICKS };

/* The agents' turns are spread evenly over a period. */
static int32_t our_turn(int32_t period) {
    return (int32_t)EBSE_RANK * period / EBSE_AGENTS;
}

bool ebse_is_our_turn(ebse_tick tick, int32_t period) {
    return ebse_modulo(tick, period) == our_turn(period);
}

static bool is_due_on_plain_bus(const ebse_node *node, ebse_tick tick) {
    const ebse_heartbeat *beat = &node->heartbeat;
    const ebse_tick since = tick - beat->sent;
    if (beat->is_requested || node->phase != beat->told_phase) {
        return tick < 0 || since >= (EBSE_ALLOWANCE > 1 ? 1 : 2);
    }
    if (tick < 0 || beat->untold_health) {
        return tick >= 0 && since >= 2;
    }
    if ((beat->health & WANTS_RESET) || node->outbox.is_mute || node->phase == JOINING ||
        beat->health != beat->told_health) {
        return since >= FAST_TICKS;
    }
    /* While frames are being lost, one follows our last frame, to show if that was. */
    const ebse_tick after = tick - beat->last_frame;
    return tick - node->peers.loss < FOLLOWING_TICKS && (after == 2 || after == 6);
}

/* A new fault is told at once. Other news, which many have at the same time, waits for our turn. */
static bool is_due_on_overbooked_bus(const ebse_node *node, ebse_tick tick) {
    const ebse_heartbeat *beat = &node->heartbeat;
    const int health = beat->health | beat->untold_health;
    const int told = beat->told_health;
    const int unhurried =
        ACTUATOR_SAFE |
        (health & ~told & WANTS_RESET && ebse_peers_want_reset(node) ? WANTS_RESET : 0);
    if (health & ~told & (told & FAULT_FLAGS ? DEVICE_FLAGS : FAULT_FLAGS & ~unhurried)) {
        return ebse_outbox_room(node, false) > 0;
    }
    const bool has_news =
        ((health ^ told) & ~unhurried) || node->phase != beat->told_phase || beat->is_answering;
    const bool is_wanted =
        beat->is_requested || tick >= beat->due ||
        (has_news && (tick < 0 || ebse_is_our_turn(tick, EBSE_SOME(EBSE_SPACING_TICKS))));
    return is_wanted && !node->outbox.is_mute &&
           ebse_outbox_room(node, false) > ((health & FAULT_FLAGS) || tick < 0 ? 0 : 1);
}

/* A fault of a single tick is told too. */
void ebse_heartbeat_plan(ebse_node *node, ebse_tick tick, uint8_t health) {
    ebse_heartbeat *beat = &node->heartbeat;
    const int worth_telling = EBSE_OVERBOOKED ? DEVICE_FLAGS | SETTLING : 0xFF;
    beat->health = health;
    beat->untold_health |= (uint8_t)(health & ~beat->told_health & worth_telling);
    beat->is_regular = tick >= MAX(beat->due, 0) && ebse_outbox_room(node, true) > 0;
    beat->is_queued = beat->is_regular || (EBSE_OVERBOOKED ? is_due_on_overbooked_bus(node, tick)
                                                           : is_due_on_plain_bus(node, tick));
}

void ebse_heartbeat_fill(const ebse_node *node, uint8_t *data) {
    const ebse_heartbeat *beat = &node->heartbeat;
    uint32_t check = node->nonce;
    if (node->phase != LISTENING) {
        const ebse_record *settled = ebse_check_for(node, node->tick);
        int health = beat->health | beat->untold_health | (settled ? 0 : NO_CHECK);
        /* We say that all is well only while we have an extra left to take that back. */
        if ((beat->told_health & FAULT_FLAGS) &&
            ebse_outbox_room(node, false) <= !beat->is_regular) {
            health |= health & FAULT_FLAGS ? 0 : SETTLING;
        }
        check = settled ? settled->check : check;
        data[0] = node->outbox.seq;
        data[7] = (uint8_t)health;
        ebse_put_bits(data, 8, HEARTBEAT_TICK_BITS, (uint32_t)node->tick);
    }
    ebse_put_bits(data, 22, 2, node->phase);
    ebse_put_bits(data, 24, 16, EBSE_PRINT);
    ebse_put_bits(data, 40, 16, check);
}

void ebse_heartbeat_on_sent(ebse_node *node, uint8_t health) {
    ebse_heartbeat *beat = &node->heartbeat;
    const ebse_tick tick = node->tick;
    beat->sent = tick >= 0 ? tick : tick - EBSE_RANK % EBSE_PROBE_TICKS;
    beat->due = beat->sent + EBSE_HEARTBEAT_TICKS;
    if (EBSE_OVERBOOKED) {
        beat->due =
            tick + 1 + ebse_modulo(our_turn(EBSE_HEARTBEAT_TICKS) - tick - 1, EBSE_HEARTBEAT_TICKS);
    }
    beat->is_unechoed = true;
    beat->told_phase = node->phase;
    beat->told_health = (uint8_t)(health & ~NO_CHECK);
    beat->untold_health = 0;
    beat->is_requested = beat->is_answering = beat->is_queued = false;
}
