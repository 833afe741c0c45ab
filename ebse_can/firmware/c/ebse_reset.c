/* Staying in agreement: check values, the answer to a call, and taking a result.
 *
 * In single precision our estimate never has the others' very bits. So we answer "same" unless
 * there is cause for doubt, and we take the master's snapshots, which wipes out our rounding. */

#include "ebse_internal.h"

enum { PAGES = (EBSE_VALUES + EBSE_PAGE_VALUES - 1) / EBSE_PAGE_VALUES, NO_ANSWER = -1 };
enum { MISMATCHES_TO_BELIEVE = 2, MISMATCHES_WITH_A_MINORITY = 4 };

#define ROUNDING_UNITS 4
#define ROUNDING_PART REAL(2e-6)
#define LARGEST_FLOAT REAL(3e38)

void ebse_mark_diverged(ebse_node *node, ebse_tick tick) {
    ebse_resets *resets = &node->resets;
    if (!resets->has_diverged) {
        resets->has_diverged = true;
        resets->diverged_first = resets->diverged_last = tick;
    }
    resets->diverged_last = MAX(resets->diverged_last, tick);
}

void ebse_reset_begin(ebse_node *node, ebse_tick first) {
    ebse_resets *resets = &node->resets;
    memset(resets, 0, sizeof *resets);
    resets->incoming_tick = resets->result_tick = resets->last_result = resets->call = NEVER;
    resets->answer = NO_ANSWER;
    resets->usable_from =
        first + EBSE_JOIN_TICKS + (EBSE_SETPOINTS || EBSE_LATCH ? SETPOINT_LEAD_TICKS : 0);
    if (node->phase == JOINING) {
        ebse_mark_diverged(node, first);
    }
}

bool ebse_reset_is_wanted(const ebse_node *node) {
    const ebse_resets *resets = &node->resets;
    const ebse_tick from = node->phase == JOINING ? resets->usable_from : NEVER;
    return resets->has_diverged && !(resets->is_pending && !resets->is_snapshot) &&
           (EBSE_RESETS_ON_DEMAND || node->phase == JOINING) &&
           node->tick > MAX(resets->diverged_first, from) + SETTLED_TICKS;
}

/* The record whose check value a heartbeat of this tick has; NULL if we have nothing settled. */
const ebse_record *ebse_check_for(const ebse_node *node, ebse_tick tick) {
    const ebse_tick checked = tick - EBSE_CHECK_LAG_TICKS;
    const bool is_settled = node->phase == RUNNING && !node->peers.has_gaps &&
                            tick >= node->resets.compare_from &&
                            ebse_history_is_exact(node, checked);
    return is_settled ? RECORD(node, checked) : NULL;
}

/* On an overbooked bus, the odd one out asks for a reset first. */
void ebse_compare(ebse_node *node, ebse_peer *peer, ebse_tick tick, uint32_t theirs) {
    const ebse_record *ours = ebse_check_for(node, tick);
    if (!ours || peer->missing) {
        return;
    }
    if ((uint16_t)(ours->check - theirs + ours->slack) <= 2 * ours->slack) {
        peer->mismatches = 0;
        return;
    }
    int balance = 0;
    node->mismatches++;
    peer->mismatches = (uint8_t)MIN(peer->mismatches + 1, MISMATCHES_WITH_A_MINORITY);
    for (int rank = 0; rank < EBSE_AGENTS; rank++) {
        ebse_peer *each = &node->peers.all[rank];
        if (IS_RUNNING(each)) {
            balance += each->mismatches >= MISMATCHES_TO_BELIEVE ? 1 : -1;
            /* One of us may have lost a sender's last frame, which its heartbeat will show. */
            const ebse_tick soon = tick + (each == peer ? SETTLED_TICKS : 0);
            each->ask_at = EBSE_OVERBOOKED || node->resets.has_diverged ? each->ask_at
                                                                        : MIN(each->ask_at, soon);
        }
    }
    if (balance > 0 || peer->mismatches >=
                           (EBSE_OVERBOOKED ? MISMATCHES_WITH_A_MINORITY : MISMATCHES_TO_BELIEVE)) {
        ebse_mark_diverged(node, tick - EBSE_CHECK_LAG_TICKS);
    }
}

static void on_call(ebse_node *node, ebse_tick tick, uint32_t digest) {
    ebse_resets *resets = &node->resets;
    if (EBSE_OVERBOOKED || node->phase != RUNNING || tick == resets->call ||
        tick < resets->last_result) {
        return;
    }
    resets->call = tick;
    resets->call_digest = digest;
    resets->answer_page = -1;
    resets->needs_offer =
        resets->has_diverged || node->clock.master_is_isolated || ebse_peers_want_reset(node);
    resets->answer = resets->needs_offer ? OFFER : SAME;
    if (resets->needs_offer) {
        ebse_history_revisit(node, tick, false);
    }
}

/* The frame that is next, and its number. */
int ebse_reset_next_answer(const ebse_node *node, uint8_t *data) {
    const ebse_resets *resets = &node->resets;
    if (resets->answer_page < 0) {
        ebse_put_bits(data, HEADER_BITS, 8, (uint32_t)resets->answer);
        ebse_put_bits(data, HEADER_BITS + 8, 24, resets->call_digest);
        return ebse_number_of(ROUND, EBSE_RANK);
    }
    const int first = resets->answer_page * EBSE_PAGE_VALUES;
    ebse_put_bits(data, HEADER_BITS, EBSE_PAGE_BITS, (uint32_t)resets->answer_page);
    for (int i = 0; !EBSE_OVERBOOKED && i < EBSE_PAGE_VALUES && first + i < EBSE_VALUES; i++) {
        uint32_t word = 0x7FC00000U;
        if (!isnan(resets->offer[first + i])) {
            memcpy(&word, &resets->offer[first + i], sizeof word);
        }
        ebse_put_bits(data, HEADER_BITS + EBSE_PAGE_BITS + 32 * i, 32, word);
    }
    return ebse_number_of(STATE, EBSE_RANK);
}

void ebse_reset_on_answered(ebse_node *node) {
    ebse_resets *resets = &node->resets;
    if (resets->answer == SAME || ++resets->answer_page == PAGES) {
        resets->answer = NO_ANSWER;
    }
}

/* We put together one state at a time: the master's, or on an overbooked bus any donor's. */
static bool is_collected(ebse_node *node, int sender, ebse_tick tick) {
    ebse_resets *resets = &node->resets;
    if (sender == resets->sender && tick == resets->incoming_tick) {
        return true;
    }
    const bool is_rival = tick <= resets->incoming_tick + SETTLED_TICKS && sender > resets->sender;
    if (EBSE_OVERBOOKED ? is_rival : sender != node->clock.master) {
        return false;
    }
    if (sender == resets->sender && tick < resets->incoming_tick) {
        return false;
    }
    resets->sender = sender;
    resets->incoming_tick = tick;
    resets->step = CALL;
    for (int i = 0; i < EBSE_VALUES; i++) {
        resets->incoming[i] = NAN;
    }
    return true;
}

void ebse_reset_on_frame(ebse_node *node, int number, const uint8_t *data, ebse_tick tick) {
    ebse_resets *resets = &node->resets;
    int sender = 0;
    if (ebse_kind_of(number, &sender) == ROUND) {
        const int step = (int)ebse_get_bits(data, HEADER_BITS, 8);
        const uint32_t digest = ebse_get_bits(data, HEADER_BITS + 8, 24);
        if (step == CALL) {
            on_call(node, tick, digest);
        } else if ((step == RESULT || step == SNAPSHOT) && is_collected(node, sender, tick)) {
            resets->step = step;
            resets->digest = digest;
            resets->is_unchecked = true;
        }
        return;
    }
    const int page = (int)ebse_get_bits(data, HEADER_BITS, EBSE_PAGE_BITS);
    if (page < PAGES && is_collected(node, sender, tick)) {
        const int first = page * EBSE_PAGE_VALUES;
        for (int i = 0; i < EBSE_PAGE_VALUES && first + i < EBSE_VALUES; i++) {
            const uint32_t word = ebse_get_bits(data, HEADER_BITS + EBSE_PAGE_BITS + 32 * i, 32);
            memcpy(&resets->incoming[first + i], &word, sizeof word);
        }
        resets->is_unchecked = true;
    }
}

static bool is_within(int i, int first, int end) {
    return i >= first && i < end;
}

static bool is_held_input(int i) {
    return is_within(i, EBSE_HELD_AT, EBSE_TARGETS_AT);
}

static bool is_whole(const ebse_resets *resets) {
    for (int i = EBSE_VALUES - 1; i >= 0; i--) {
        const float value = resets->incoming[i];
        if (!isfinite(value) && !(is_held_input(i) && isnan(value))) {
            return false;
        }
    }
    return ebse_digest(resets->incoming) == resets->digest;
}

/* Held inputs and targets go back to the whole counts that they were told as. */
static void keep_result(ebse_resets *resets) {
    for (int i = 0; i < EBSE_VALUES; i++) {
        ebse_real value = (ebse_real)resets->incoming[i];
        if (isnan(value)) {
            value = EBSE_PREDICTS_INPUTS ? value : ebse_initial[i];
        } else if (is_within(i, EBSE_HELD_AT, EBSE_RAMPS_AT)) {
            const int channel = INPUTS_AT + i - EBSE_HELD_AT;
            value = ebse_deviation(channel, ebse_raw(channel, value));
        } else if (is_within(i, EBSE_RAMPS_AT, EBSE_PLACES_AT) &&
                   resets->incoming[i] == resets->incoming[i - EBSE_SETPOINTS]) {
            value = resets->result[i - EBSE_SETPOINTS];
        }
        resets->result[i] = value;
    }
}

/* If the frames so far make a whole state, have a replay put it in place. */
void ebse_reset_take_state(ebse_node *node) {
    ebse_resets *resets = &node->resets;
    const ebse_tick tick = resets->incoming_tick;
    const bool is_snapshot = resets->step == SNAPSHOT;
    const bool was_unchecked = resets->is_unchecked;
    resets->is_unchecked = false;
    if (!was_unchecked || resets->step == CALL || !is_whole(resets)) {
        return;
    }
    resets->step = CALL;
    const bool is_joining = node->phase == JOINING;
    if (is_snapshot && (resets->has_diverged || resets->is_pending || node->peers.has_gaps)) {
        return;
    }
    if (tick < node->history.oldest || tick < resets->result_tick ||
        (is_joining && tick <= resets->usable_from)) {
        if (!is_snapshot && tick > resets->last_result) {
            ebse_mark_diverged(node, tick + 1);
        }
        return;
    }
    keep_result(resets);
    resets->result_tick = tick;
    resets->last_result = is_snapshot ? resets->last_result : tick;
    resets->is_snapshot = is_snapshot;
    resets->is_fresh = is_joining;
    resets->is_pending = true;
    resets->is_reached = false;
    ebse_history_revisit(node, tick, !is_snapshot);
}

static bool is_rounding(const ebse_real *ours, const ebse_real *theirs) {
    ebse_real apart = 0;
    ebse_real size = 0;
    for (int i = 0; i < EBSE_VALUES; i++) {
        if (is_held_input(i)) {
            continue;
        }
        const ebse_real per_unit = ebse_per_check_unit[i < EBSE_ORDER ? i : i - EBSE_INPUTS];
        apart = MAX(apart, MATH(fabs)(ours[i] - theirs[i]) * per_unit);
        size += MATH(fabs)(theirs[i]) * per_unit;
    }
    return apart <= ROUNDING_UNITS + ROUNDING_PART * size;
}

static void put_result(ebse_node *node, ebse_state *state) {
    ebse_resets *resets = &node->resets;
    if (resets->is_pending && !resets->is_reached) {
        const bool differs = !is_rounding(state->values, resets->result);
        resets->is_reached = true;
        resets->jump = differs ? ebse_remainder_of(state->values, resets->result) : 0;
        if (resets->is_snapshot && (differs || EBSE_DOUBLE)) {
            resets->result_tick = NEVER; /* only a round can say whose estimate is right */
            resets->is_pending = false;
            if (differs) {
                ebse_mark_diverged(node, state->tick);
            }
            return;
        }
    }
    if (resets->is_fresh) {
        memset(state->share, 0, sizeof state->share);
    }
    memcpy(state->values, resets->result, sizeof state->values);
}

/* Each estimate that is computed comes by here. */
void ebse_reset_visit(ebse_node *node, ebse_state *state) {
    ebse_resets *resets = &node->resets;
    if (!EBSE_OVERBOOKED && resets->needs_offer && state->tick == resets->call) {
        for (int i = 0; i < EBSE_VALUES; i++) {
            const ebse_real value = state->values[i];
            resets->offer[i] =
                isnan(value) ? NAN : (float)ebse_clamp(value, -LARGEST_FLOAT, LARGEST_FLOAT);
        }
        resets->call_digest = ebse_digest(resets->offer);
        resets->needs_offer = false;
    }
    if (state->tick == resets->result_tick) {
        put_result(node, state);
    }
}

/* At a close. A result is ours once the replay has carried it to the current tick. */
void ebse_reset_review(ebse_node *node) {
    ebse_resets *resets = &node->resets;
    const ebse_tick tick = resets->result_tick;
    if (resets->call < node->history.oldest || node->phase != RUNNING) {
        resets->answer = NO_ANSWER;
    }
    resets->is_pending &= resets->is_reached || tick >= node->history.oldest;
    if (!resets->is_pending || !resets->is_reached || node->history.is_replaying) {
        return;
    }
    resets->is_pending = false;
    if (resets->is_snapshot) {
        return;
    }
    /* Our trigger worked on another estimate, and nobody knows what that has cost. */
    if (node->account.has_run && (resets->jump > 0 || node->phase == JOINING)) {
        ebse_account_add(node, 2 * resets->jump + 2 * node->account.largest);
    }
    ebse_account_on_news(node, node->tick);
    resets->has_diverged &= resets->diverged_last > tick;
    resets->diverged_first = resets->diverged_last;
    resets->compare_from = MAX(node->tick, tick + EBSE_CHECK_LAG_TICKS) + SETTLED_TICKS;
    for (int rank = 0; rank < EBSE_AGENTS; rank++) {
        node->peers.all[rank].mismatches = 0;
    }
    node->phase = RUNNING;
}
