/* The layout of ebse_node, which is here only so that you can declare one. Include ebse.h.
 *
 * Times are microseconds of the local clock, widened so that they never wrap. Vectors are
 * deviations from the operating point. Large arrays come last, since a near field takes less code.
 */

#ifndef EBSE_H
#include "ebse.h"
#elif !defined(EBSE_STATE_H)
#define EBSE_STATE_H

/* Where each part is in a state's values. A reset carries them in this order. */
enum {
    EBSE_HELD_AT = EBSE_ORDER,
    EBSE_TARGETS_AT = EBSE_HELD_AT + EBSE_INPUTS,
    EBSE_RAMPS_AT = EBSE_TARGETS_AT + EBSE_SETPOINTS,
    EBSE_PLACES_AT = EBSE_RAMPS_AT + EBSE_SETPOINTS,
    EBSE_LATCH_AT = EBSE_PLACES_AT + EBSE_PLACES,
    EBSE_VALUES = EBSE_LATCH_AT + EBSE_LATCH
};

/* All that one tick hands on to the next. */
typedef struct {
    ebse_tick tick;
    ebse_real values[EBSE_VALUES];
    ebse_real share[EBSE_BUDGET ? EBSE_ORDER : 1]; /* our part of the distance */
} ebse_state;

/* A state while its tick is being computed. */
typedef struct {
    ebse_state state;
    ebse_real predicted[EBSE_OUTPUTS];
    ebse_real overshoot; /* the remainder from what went untold beyond the thresholds */
} ebse_cursor;

/* What is kept of each tick. */
typedef struct {
    ebse_real readings[EBSE_SOME(EBSE_READINGS)]; /* as the wire rounds them; NAN if not taken */
    ebse_real applied[EBSE_SOME(EBSE_OWN_INPUTS)];
    ebse_real counted;  /* of its overshoot, as a replay comes by again */
    uint16_t first;     /* of its frames, which are linked in order of ID */
    uint16_t check;     /* the check value of its estimate */
    uint16_t slack;     /* how far a peer's may be from that */
    uint8_t tightening; /* the part of our thresholds that we gave up, in 255ths */
} ebse_record;

typedef struct {
    uint16_t message;
    uint16_t next;
    uint8_t data[EBSE_FRAME_BYTES];
} ebse_stored;

/* Whole states are kept only of every fourth tick. A replay computes forward from one of those. */
typedef struct {
    ebse_tick oldest, newest;
    ebse_tick changed; /* the first tick to be computed again */
    uint16_t free;     /* the first of the unused frames */
    int steps_left;    /* in this call */
    bool is_corrected, is_replaying, is_behind;
    ebse_cursor current; /* its estimate is the prediction until it `is_corrected` */
    ebse_state before;   /* the tick before the current one */
    ebse_cursor replay;
    ebse_record records[EBSE_RECORDS];
    ebse_stored frames[EBSE_STORED_FRAMES];
    ebse_state checkpoints[EBSE_CHECKPOINTS];
} ebse_history;

/* A sender of sync frames: its last one, and since when its time has been steady. */
typedef struct {
    int64_t stamp_us, claim_us, offset_us, since_us;
    int sender;
    uint32_t bits; /* of its last sync frame, from the counter up */
    bool has_claim;
} ebse_source;

typedef struct {
    int64_t local_us, network_us; /* one instant on both clocks */
    float rate;                   /* the network's clock runs 1 + rate times as fast as ours */
    float offset_variance, covariance, rate_variance;
    int64_t heard_us, fitted_us;
    ebse_source sources[2]; /* the master, and a rival */
    int master;             /* -1 for none */
    bool is_set, master_is_isolated;
} ebse_clock;

typedef struct {
    ebse_tick heard, deadline, ask_at;           /* of its heartbeats */
    ebse_tick newest, progress, missing_until;   /* of its numbered frames */
    ebse_tick asked, dropped, correction;        /* the last such */
    uint64_t missing;                            /* bit i is the number `expected` - 1 - i */
    uint8_t expected, doubted;                   /* sequence numbers */
    uint8_t phase, health, mismatches, lateness; /* `lateness` counts frames in a row */
    bool is_admitted, is_unheard, has_booted, has_doubt, is_owing, is_to_be_asked;
} ebse_peer;

typedef struct {
    ebse_tick busy, alive, missed, outage; /* what may explain a peer's silence */
    ebse_tick loss, lossy; /* when a frame was last lost, and last not in an outage */
    bool has_gaps, has_late_frame;
    ebse_peer all[EBSE_AGENTS];
} ebse_peers;

typedef struct {
    ebse_tick tick;
    uint16_t message;
    uint8_t data[EBSE_FRAME_BYTES];
    bool is_valid, is_unechoed, is_due, was_asked_for;
} ebse_outgoing;

/* Our numbered frames are a ring: those that have left, and from `seq` on those that wait. */
typedef struct {
    int64_t waiting_us, progress_us;
    int mailboxes, in_controller, waiting, unechoed, allowance, last_slot;
    uint8_t seq;
    bool is_held_up; /* the last ebse_transmit left frames over */
    bool has_echo;   /* since the last frame was handed over */
    bool is_mute, has_due;
    int64_t free_us[EBSE_SOME(EBSE_QUOTA_HEARTBEATS + EBSE_QUOTA_EXTRAS)]; /* of each quota frame */
    ebse_outgoing log[EBSE_LOGGED_FRAMES];
} ebse_outbox;

typedef struct {
    ebse_tick sent, due, last_frame;
    uint8_t health, told_health, untold_health, told_phase;
    bool is_unechoed, is_requested, is_answering, is_queued, is_regular;
} ebse_heartbeat;

/* The backlog of an overbooked bus. */
typedef struct {
    int64_t frame_us, correction_us;
    ebse_tick backlog, suspected, sent, round;
    bool is_congested, said_more, is_odd_frame;
} ebse_traffic;

typedef struct {
    float incoming[EBSE_VALUES]; /* the state that is being received */
    ebse_tick incoming_tick;
    uint32_t digest;
    int sender, step;
    bool is_unchecked;

    ebse_real result[EBSE_VALUES]; /* the last whole one */
    ebse_tick result_tick;
    bool is_snapshot, is_fresh, is_pending, is_reached; /* fresh: we were joining */
    ebse_real jump; /* from our own estimate to it, as a remainder */

    float offer[EBSE_OVERBOOKED ? 1 : EBSE_VALUES];
    ebse_tick call;
    uint32_t call_digest;
    int answer, answer_page; /* -1 for none, and for the frame before the pages */
    bool needs_offer;

    ebse_tick usable_from, compare_from, last_result;
    ebse_tick diverged_first, diverged_last;
    bool has_diverged;
} ebse_resets;

/* A *remainder* is what a fault has added to the distance, as a part of our own thresholds. */
typedef struct {
    ebse_real own;     /* that only we know of */
    ebse_real shared;  /* at most, of the one that the master accounts for */
    ebse_real largest; /* recent correction, in the same unit */
    ebse_real tightening;
    ebse_tick confirm_from, whole, answered;
    int32_t gap_ticks, age_ticks;
    bool is_unconfirmed, has_run;
} ebse_account;

typedef struct {
    ebse_real last_readings[EBSE_SOME(EBSE_READINGS)];
    int32_t unchanged_ticks[EBSE_SOME(EBSE_SENSOR_GROUPS)];
    uint32_t failed, out_of_range; /* by sensor group */
    ebse_real commands[EBSE_SOME(EBSE_COMMANDS)], applied[EBSE_SOME(EBSE_OWN_INPUTS)];
    ebse_tick trusted, order_tick;
    int32_t stop; /* the latch that keeps us safe, or -1 */
    uint8_t input_health;
    bool is_safe, told_safe, must_tell, stop_is_ours, owes_stop;
} ebse_devices;

struct ebse_node {
    int64_t now_us, due_us; /* `due_us` is on the network's clock once we have it */
    int64_t start_us, next_start_us, boot_up_us, network_heard_us, kept_out_until_us;
    ebse_tick tick, closed, led; /* the last that was sampled, was closed, and had a master */
    uint32_t faults, own_faults, joins, frames_late, mismatches, ticks_missed;
    int missed, boot_ups; /* `missed` counts the ticks just before this one */
    uint16_t nonce;
    uint8_t phase;
    bool is_link_up, is_in_window, is_closing, ours_missing, is_breached;
    ebse_clock clock;
    ebse_devices devices;
    ebse_account account;
    ebse_heartbeat heartbeat;
    ebse_traffic traffic;
    ebse_resets resets;
    ebse_peers peers;
    ebse_outbox outbox;
    ebse_history history;
};

#endif
