/* The status, and getting the guarantee back after a fault.
 *
 * A Linux board bounds each remainder state by state. We keep one number for our own, with gains
 * that were computed beforehand, and leave the shared one to the master: after any news we make all
 * the room that we can, until a heartbeat of the master's says that it has settled. */

#include "ebse_internal.h"

enum {
    UNTRUSTED = EBSE_FRAMES_MISSING - 1,
    STOPS = EBSE_NOT_STARTED | EBSE_STOPPED | EBSE_STOPPED_BY_FAULT
};
enum { REPAIR_TICKS = 3, SKEW_TICKS = 2, HOLDOVER_SYNCS = 12, PERSISTENTLY_LATE = 3 };

#define LARGEST_REMAINDER REAL(1e15)
#define NEGLIGIBLE REAL(1e-4)
#define WORTH_TIGHTENING 8 /* a larger remainder is left to decay first */
#define FADING (1 - REAL(1.0) / EBSE_HISTORY_TICKS)

/* Of a difference between two states. */
ebse_real ebse_remainder_of(const ebse_real *a, const ebse_real *b) {
    ebse_real sum = 0;
    for (int i = 0; i < EBSE_ORDER; i++) {
        sum += MATH(fabs)(a[i] - (b ? b[i] : 0)) * ebse_remainder_per_state[i];
    }
    return sum < LARGEST_REMAINDER ? sum : LARGEST_REMAINDER;
}

void ebse_account_add(ebse_node *node, ebse_real remainder) {
    const ebse_real sum = node->account.own + remainder;
    node->account.own = sum < LARGEST_REMAINDER ? sum : LARGEST_REMAINDER;
}

/* A peer is back, or there has been a reset. The master may have something to account for. */
void ebse_account_on_news(ebse_node *node, ebse_tick tick) {
    ebse_account *account = &node->account;
    account->is_unconfirmed = true;
    account->confirm_from = MAX(account->confirm_from, tick + SKEW_TICKS);
}

/* The tables go by powers of two. */
static int doublings(int32_t ticks) {
    int count = 0;
    for (; ticks > 1; ticks >>= 1) {
        count++;
    }
    return count;
}

static void count_missing_readings(ebse_node *node, int ticks) {
    ebse_account *account = &node->account;
    for (; ticks > 0; ticks--) {
        const int place = doublings(2 * account->gap_ticks + 1);
        if (place < EBSE_GAP_SIZES) {
            account->gap_ticks++;
            ebse_account_add(
                node, MAX(ebse_remainder_by_gap[0], ebse_remainder_by_gap[place] - account->own));
        } else {
            ebse_account_add(node, MAX(account->own, ebse_remainder_by_gap[EBSE_GAP_SIZES - 1]) *
                                           EBSE_GAP_GROWTH -
                                       account->own);
        }
    }
}

static void follow_master(ebse_node *node, int master, uint32_t of_peers) {
    ebse_account *account = &node->account;
    ebse_peer *peer = &node->peers.all[MAX(master, 0)];
    account->is_unconfirmed &= master < 0 || peer->heard < account->confirm_from;
    account->shared = account->shared > NEGLIGIBLE ? account->shared * EBSE_DECAY : 0;
    if (master < 0 || (of_peers & EBSE_PEER_LOST)) {
        return; /* nobody makes room while a fault lasts */
    }
    if (account->is_unconfirmed || (peer->health & SETTLING)) {
        account->shared = EBSE_MOST_TIGHTENING;
    }
    const bool is_our_turn =
        EBSE_OVERBOOKED
            ? ebse_is_our_turn(node->tick + EBSE_HEARTBEAT_TICKS / 2, EBSE_HEARTBEAT_TICKS)
            : node->tick - peer->asked >= EBSE_RETRY_TICKS;
    /* A master that has said that it is settling will say when it has done. */
    if (account->is_unconfirmed && node->tick >= account->confirm_from && is_our_turn &&
        !(peer->health & FAULT_FLAGS)) {
        peer->is_to_be_asked = true;
        peer->asked = node->tick;
    }
}

/* Choose the next tick's tightening. True if our own remainder may not fit yet. */
static bool make_room(ebse_node *node, bool are_readings_missing) {
    ebse_account *account = &node->account;
    const ebse_real applied = account->tightening;
    const ebse_real room =
        ebse_room_by_age[MIN(doublings(account->age_ticks + 1), EBSE_AGE_ROOMS - 1)];
    if (!are_readings_missing) {
        account->own = account->own > NEGLIGIBLE ? account->own * EBSE_DECAY : 0;
    }
    account->largest *= FADING;
    account->tightening = account->own / room + account->shared;
    const bool fits =
        account->own == 0 || (!are_readings_missing && account->tightening <= applied);
    if (fits) {
        account->gap_ticks = 0;
    } else {
        const bool is_worth_it = account->own < WORTH_TIGHTENING && !are_readings_missing;
        account->tightening = is_worth_it ? EBSE_MOST_TIGHTENING : account->shared;
    }
    /* The room is that of the ticks for which we have tightened at least as much as now. */
    const bool goes_on = applied > 0 && account->tightening <= applied;
    account->age_ticks = goes_on ? MIN(account->age_ticks + 1, INT32_MAX - 1) : 0;
    return !fits;
}

static uint32_t faults_from(int health, bool speaks) {
    static const uint32_t faults[8] = {EBSE_SENSOR_FAILED,    EBSE_SENSOR_OUT_OF_RANGE,
                                       EBSE_ACTUATOR_FAILED,  0,
                                       EBSE_SETTLING,         0,
                                       EBSE_ESTIMATES_DIFFER, 0};
    uint32_t all = 0;
    health &= speaks ? FAULT_FLAGS : FAULT_FLAGS & ~WANTS_RESET;
    for (int bit = 0; health >> bit; bit++) {
        all |= health >> bit & 1 ? faults[bit] : 0;
    }
    return all;
}

static uint32_t faults_of_peer(const ebse_node *node, int rank) {
    const ebse_peer *peer = &node->peers.all[rank];
    const bool speaks = ebse_agents[rank].speaks;
    if (!IS_RUNNING(peer)) {
        return speaks && rank != EBSE_RANK ? EBSE_PEER_LOST : 0;
    }
    return (peer->health & FAULT_FLAGS ? faults_from(peer->health, speaks) : 0) |
           (speaks && peer->is_unheard ? EBSE_PEER_UNHEARD : 0);
}

/* All agents have the same estimate, so all find this on the same tick. */
static uint32_t offset_faults(const ebse_node *node, int agent) {
    for (int i = 0; i < EBSE_OFFSET_LIMITS; i++) {
        const ebse_offset_limit *limit = &ebse_offset_limits[i];
        if ((agent < 0 || limit->owner == agent) &&
            MATH(fabs)(node->history.current.state.values[limit->state]) > limit->largest) {
            return EBSE_OFFSET_TOO_LARGE;
        }
    }
    return 0;
}

/* What all peers together amount to. `is_misled`: our trigger works on another estimate. */
typedef struct {
    uint32_t faults;
    bool is_late, is_misled;
} survey;

static survey survey_peers(const ebse_node *node) {
    survey found = {0, node->peers.has_late_frame, false};
    for (int rank = 0; rank < EBSE_AGENTS; rank++) {
        const ebse_peer *peer = &node->peers.all[rank];
        const uint32_t faults = faults_of_peer(node, rank);
        found.faults |= faults;
        if (faults & EBSE_PEER_LOST) {
            found.is_misled |= node->tick - peer->dropped < EBSE_TIMEOUT_TICKS;
        } else if (peer->lateness && IS_RUNNING(peer)) {
            found.is_late |= peer->lateness > EBSE_OVERBOOKED;
            found.is_misled |= peer->lateness >= PERSISTENTLY_LATE;
        }
    }
    return found;
}

/* Whether the others must be told that we are settling. */
static bool is_settling(ebse_node *node, int master, survey peers, int devices) {
    ebse_account *account = &node->account;
    const bool is_whole = !node->peers.has_gaps && !node->history.is_behind && !node->ours_missing;
    account->whole = is_whole ? node->tick : account->whole;
    account->has_run = EBSE_READINGS + EBSE_OWN_INPUTS > 0;
    count_missing_readings(node, EBSE_READINGS ? node->missed + (node->devices.failed != 0) : 0);
    if (devices & ACTUATOR_FAILED) {
        ebse_account_add(node, EBSE_REMAINDER_OF_ACTUATORS);
    }
    follow_master(node, master, peers.faults);
    const uint32_t unread = EBSE_PEER_LOST | EBSE_SENSOR_FAILED | EBSE_SENSOR_OUT_OF_RANGE;
    const bool does_not_fit = make_room(node, node->devices.failed || (peers.faults & unread));
    const bool is_misled =
        peers.is_misled || node->resets.has_diverged || node->tick - account->whole > REPAIR_TICKS;
    return account->has_run && (does_not_fit || is_misled || node->tick <= account->answered ||
                                (node->is_breached && !node->traffic.is_congested));
}

/* At a close: set the status, and return the health for our heartbeats. */
uint8_t ebse_assess(ebse_node *node, int master) {
    const ebse_devices *devices = &node->devices;
    const survey peers = survey_peers(node);
    const int64_t holdover_us = (int64_t)HOLDOVER_SYNCS * EBSE_SYNC_TICKS * EBSE_PERIOD_US;
    const bool is_running = node->phase == RUNNING;
    int health = devices->input_health | (devices->out_of_range ? OUT_OF_RANGE : 0) |
                 (devices->failed & ~devices->out_of_range ? SENSOR_FAILED : 0);
    uint32_t own = is_running ? 0 : EBSE_JOINING;
    if (node->outbox.is_mute || !node->is_link_up) {
        own |= EBSE_BUS_DOWN;
        node->account.answered = node->tick + REPAIR_TICKS; /* the others may hear us even so */
    }
    if (is_running) {
        health |= is_settling(node, master, peers, health) && !health ? SETTLING : 0;
        own |= node->peers.has_gaps || node->ours_missing ? EBSE_FRAMES_MISSING : 0;
        own |= node->resets.has_diverged ? EBSE_ESTIMATES_DIFFER : 0;
        own |= node->history.is_behind ? EBSE_CATCHING_UP : 0;
        own |= node->account.is_unconfirmed ? EBSE_SETTLING : 0;
    }
    own |= master < 0 || node->now_us - node->clock.fitted_us > holdover_us
               ? EBSE_CLOCK_UNSYNCHRONIZED
               : 0;
    own |= peers.is_late ? EBSE_WINDOW_TOO_SHORT : 0;
    own |= node->traffic.is_congested ? EBSE_CONGESTED : 0;
    node->peers.has_late_frame = false;
    node->own_faults = own | faults_from(health, true);
    node->faults = node->own_faults | (is_running ? peers.faults | offset_faults(node, -1) : 0);
    return (uint8_t)(health | (ebse_reset_is_wanted(node) ? WANTS_RESET : 0));
}

uint32_t ebse_faults(const ebse_node *node) {
    return node->faults | ebse_devices_stop_fault(node, -1);
}

uint32_t ebse_faults_of(const ebse_node *node, int agent) {
    if (agent < 0 || agent >= EBSE_AGENTS) {
        return 0;
    }
    const uint32_t heard =
        node->faults & EBSE_JOINING ? 0 : faults_of_peer(node, agent) | offset_faults(node, agent);
    return (agent == EBSE_RANK ? node->own_faults : 0) | (heard & node->faults) |
           ebse_devices_stop_fault(node, agent);
}

bool ebse_is_guaranteed(const ebse_node *node) {
    return !(node->faults & ~(uint32_t)STOPS);
}

bool ebse_is_trusted(const ebse_node *node) {
    return !(node->faults & UNTRUSTED);
}
