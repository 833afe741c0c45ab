/* What the library's files share: the network's tables, and each other's functions.
 * The product's manual has the rules, under "The protocol". */

#ifndef EBSE_INTERNAL_H
#define EBSE_INTERNAL_H

#include <math.h>
#include <string.h>

#include "ebse.h"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "NaN stands for a missing value here. Compile without -ffast-math and -ffinite-math-only."
#endif

#if EBSE_DOUBLE
#define REAL(literal) literal
#define MATH(function) function
#else
#define REAL(literal) literal##F
#define MATH(function) function##f
#endif
#define NO_VALUE ((ebse_real)NAN)
#define NEVER (-((int64_t)1 << 60))
#define NO_FRAME 0xFFFFU
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

enum { LEAD_TICKS = 2, SETTLED_TICKS = 4, SETPOINT_LEAD_TICKS = 4, CHECKPOINT_TICKS = 4 };
enum { HEADER_BITS = 8 + EBSE_TICK_BITS, HEARTBEAT_TICK_BITS = 14 };
enum { LISTENING, JOINING, RUNNING, LEAVING };
enum { MEASUREMENT, CORRECTION, INPUT, SETPOINT, SYNC, REQUEST, ROUND, STATE, HEARTBEAT };
enum { CALL, SAME, OFFER, ABSTAIN, RESULT, SNAPSHOT };
enum { START, STOP, STOP_BY_FAULT, NOT_STARTED };
/* A latch is order + 4 * rank + 256 * guard + 4096 * starts. */
enum { NO_STOP = -1, LATCH_RANK = 4, LATCH_GUARD = 256, LATCH_STARTS = 4096 };
#define ORDER_MASK 0x3
#define GUARD_MASK 0xF00
#define STARTS_MASK 0xF000
enum {
    SENSOR_FAILED = 1,
    OUT_OF_RANGE = 2,
    ACTUATOR_FAILED = 4,
    ACTUATOR_SAFE = 8,
    SETTLING = 16,
    NO_CHECK = 32,
    WANTS_RESET = 64,
    MASTER = 128,
    DEVICE_FLAGS = SENSOR_FAILED | OUT_OF_RANGE | ACTUATOR_FAILED,
    FAULT_FLAGS = DEVICE_FLAGS | SETTLING | WANTS_RESET
};

/* ---- The tables, which ebse_network.c fills ---- */

/* A stretch of a row. What is in no band is zero. */
typedef struct {
    uint16_t row, first, length;
} ebse_band;

typedef struct {
    const ebse_band *bands, *end;
    const ebse_real *values; /* of one band after the other */
} ebse_matrix;

/* The rows of F and N for some inputs. */
typedef struct {
    ebse_matrix f, n;
    const uint16_t *channels;
    int count;
} ebse_controller;

/* An output, an input or a set-point. Its deviation is (raw - zero) * resolution + rest. */
typedef struct {
    ebse_real resolution, rest, operating_point, turn;
    ebse_real low, high; /* the deviations at raw 0 and at `top` */
    int32_t zero, top;
} ebse_channel;

enum { INPUTS_AT = EBSE_OUTPUTS, SETPOINTS_AT = INPUTS_AT + EBSE_INPUTS };

/* `index` is a state's in a correction, and otherwise a channel's. */
typedef struct {
    ebse_real scale;
    uint16_t index;
    uint8_t bits;
    bool is_measured; /* of an input */
} ebse_field;

typedef struct {
    uint16_t first, count;
} ebse_span;

/* A message's number is its ID less the first. An order is a SETPOINT message with no field. */
typedef struct {
    ebse_span pages; /* in ebse_pages, each of which is a span of ebse_fields */
    ebse_span parts; /* the messages that carry one wide group together */
    uint8_t kind, sender, length, page_bits;
    ebse_real factor; /* of its fields' scales, as coarse and fine corrections share their fields */
} ebse_message;

/* A message that we can send, and the groups of ours that it carries. */
typedef struct {
    uint32_t groups;
    uint16_t message;
} ebse_choice;

typedef struct {
    ebse_span members; /* in ebse_own_outputs or ebse_own_inputs */
    ebse_real threshold;
    ebse_real gain; /* the remainder for each unit that goes untold */
    int32_t every, stuck_ticks;
} ebse_group;

/* A set-point, or the place of an output that follows one. `ratio` is per tick. */
typedef struct {
    ebse_real step, ratio;
    uint16_t output, setpoint;
} ebse_ramp;

typedef struct {
    ebse_real largest;
    uint16_t state;
    uint8_t owner;
} ebse_offset_limit;

typedef struct {
    bool speaks, is_follower;
} ebse_agent;

extern const ebse_matrix ebse_a_less_identity, ebse_b, ebse_c, ebse_gains[];
extern const ebse_controller ebse_all_commands, ebse_own_commands;
extern const ebse_matrix ebse_turn_counts, ebse_turn_shifts, ebse_turns_wanted;
extern const ebse_real ebse_turns_lowest[], ebse_initial[], ebse_operating_point[];
extern const ebse_real ebse_per_check_unit[], ebse_limits[], ebse_sizes[], ebse_safe[];
extern const ebse_real ebse_remainder_per_state[], ebse_remainder_by_gap[], ebse_room_by_age[];
extern const ebse_channel ebse_channels[];
extern const ebse_field ebse_fields[];
extern const ebse_span ebse_pages[];
extern const ebse_message ebse_messages[];
extern const ebse_choice ebse_after_sample[], ebse_after_close[];
extern const ebse_group ebse_sensor_groups[], ebse_input_groups[];
extern const uint16_t ebse_own_outputs[], ebse_own_inputs[];
extern const ebse_ramp ebse_ramps[], ebse_places[];
extern const ebse_offset_limit ebse_offset_limits[];
extern const ebse_agent ebse_agents[];

/* ---- ebse_wire.c ---- */

/* Walks through the fields of a data frame. */
typedef struct {
    const ebse_field *field, *end;
    int at;
} ebse_reader;

uint32_t ebse_get_bits(const uint8_t *data, int at, int bits);
void ebse_put_bits(uint8_t *data, int at, int bits, uint32_t value);
ebse_tick ebse_unwrap(uint32_t low, int bits, ebse_tick arrival);
int32_t ebse_modulo(ebse_tick tick, int32_t period);
int ebse_number_of(int kind, int rank);
int ebse_kind_of(int number, int *sender);
int ebse_length_of(int number);
ebse_reader ebse_read(int number, const uint8_t *data);
int32_t ebse_next(ebse_reader *reader, const uint8_t *data, bool is_signed);
bool ebse_is_well_formed(int number, const ebse_frame *frame);
ebse_real ebse_deviation(int channel, int32_t raw);
int32_t ebse_raw(int channel, ebse_real deviation);
ebse_real ebse_short_way(int output, ebse_real difference);
ebse_real ebse_clamp(ebse_real value, ebse_real low, ebse_real high);
uint32_t ebse_digest(const float *values);

/* ---- ebse_clock.c ---- */

int64_t ebse_start_of(ebse_tick tick);
int64_t ebse_network_time(const ebse_clock *clock, int64_t local_us);
int64_t ebse_local_time(const ebse_clock *clock, int64_t network_us);
ebse_tick ebse_tick_at(const ebse_node *node, int64_t time_us);
void ebse_clock_forget(ebse_clock *clock);
bool ebse_clock_on_sync(ebse_clock *clock, int sender, const uint8_t *data, int64_t stamp_us);
void ebse_clock_review(ebse_node *node, int claimed_master);

/* ---- ebse_observer.c ---- */

void ebse_control(const ebse_controller *controller, const ebse_state *state, ebse_real *out);
void ebse_predict(ebse_node *node, ebse_cursor *cursor);
void ebse_correct(ebse_node *node, ebse_cursor *cursor);

/* ---- ebse_setpoints.c ---- */

int32_t ebse_latch_of(const ebse_state *state);
void ebse_references(const ebse_state *state, ebse_real *references);
void ebse_advance_setpoints(const ebse_node *node, ebse_cursor *cursor, const ebse_real *previous);

/* ---- ebse_history.c ---- */

#define RECORD(node, tick) (&(node)->history.records[(uint32_t)(tick) & (EBSE_RECORDS - 1U)])

void ebse_history_begin(ebse_node *node, ebse_tick first);
void ebse_history_open(ebse_node *node, ebse_tick tick);
void ebse_history_put(ebse_node *node, ebse_tick tick, int number, const uint8_t *data);
void ebse_history_take_out(ebse_node *node, ebse_tick tick, int number);
void ebse_history_revisit(ebse_node *node, ebse_tick tick, bool matters);
bool ebse_history_is_whole(const ebse_node *node, ebse_tick tick, int number);
bool ebse_history_is_exact(const ebse_node *node, ebse_tick tick);
bool ebse_history_skip_to(ebse_node *node, ebse_tick tick);
void ebse_history_predict(ebse_node *node);
void ebse_history_correct(ebse_node *node);

/* ---- ebse_trigger.c ---- */

ebse_real ebse_part_kept(const ebse_node *node, ebse_tick tick);
ebse_real ebse_excess(const ebse_group *group, const ebse_real *differences, ebse_real kept);
void ebse_innovations(const ebse_node *node, const ebse_cursor *cursor, ebse_real *innovations);
bool ebse_is_over_budget(const ebse_real *share, ebse_real kept);
void ebse_trigger(ebse_node *node);
void ebse_tell_inputs(ebse_node *node, ebse_tick tick);

/* ---- ebse_traffic.c ---- */

bool ebse_traffic_may_send(ebse_node *node);
void ebse_traffic_on_late(ebse_node *node, ebse_tick tick, bool is_input);
void ebse_traffic_review(ebse_node *node);

/* ---- ebse_devices.c ---- */

void ebse_devices_restart(ebse_node *node, bool from_x0);
void ebse_devices_read(ebse_node *node, const ebse_real *readings);
void ebse_devices_command(ebse_node *node, ebse_real *inputs);
void ebse_devices_record(ebse_node *node, const ebse_real *inputs);
void ebse_devices_send_stop(ebse_node *node, ebse_tick tick);
uint32_t ebse_devices_stop_fault(const ebse_node *node, int agent);

/* ---- ebse_peers.c ---- */

#define IS_RUNNING(peer) ((peer)->is_admitted && (peer)->phase == RUNNING)

void ebse_peers_forget(ebse_node *node);
bool ebse_peers_on_heartbeat(ebse_node *node, int sender, const uint8_t *data, ebse_tick arrival);
void ebse_peers_on_boot_up(ebse_node *node, int sender, ebse_tick arrival);
int ebse_peers_review(ebse_node *node);
bool ebse_peers_want_reset(const ebse_node *node);

/* ---- ebse_sequence.c ---- */

bool ebse_sequence_accept(ebse_node *node, ebse_peer *peer, uint8_t seq, ebse_tick tick);
void ebse_sequence_on_heartbeat(ebse_node *node, ebse_peer *peer, uint8_t seq, ebse_tick tick);
void ebse_sequence_give_up(ebse_node *node, ebse_peer *peer);
void ebse_sequence_review(ebse_node *node, ebse_peer *peer);
void ebse_sequence_request(const ebse_peer *peer, uint8_t *data);

/* ---- ebse_outbox.c ---- */

void ebse_outbox_forget(ebse_node *node);
void ebse_outbox_push(ebse_node *node, ebse_tick tick, int number, uint8_t *data);
bool ebse_outbox_in_flight(const ebse_node *node, int last_kind);
int ebse_outbox_room(const ebse_node *node, bool regular);
void ebse_outbox_on_request(ebse_node *node, const uint8_t *data);
void ebse_outbox_on_echo(ebse_node *node, int number, const uint8_t *data, int64_t stamp_us);
void ebse_outbox_expire(ebse_node *node);
void ebse_outbox_review(ebse_node *node);

/* ---- ebse_heartbeat.c ---- */

bool ebse_is_our_turn(ebse_tick tick, int32_t period);
void ebse_heartbeat_plan(ebse_node *node, ebse_tick tick, uint8_t health);
void ebse_heartbeat_fill(const ebse_node *node, uint8_t *data);
void ebse_heartbeat_on_sent(ebse_node *node, uint8_t health);

/* ---- ebse_reset.c ---- */

void ebse_mark_diverged(ebse_node *node, ebse_tick tick);
void ebse_reset_begin(ebse_node *node, ebse_tick first);
void ebse_reset_on_frame(ebse_node *node, int number, const uint8_t *data, ebse_tick tick);
void ebse_reset_take_state(ebse_node *node);
void ebse_reset_visit(ebse_node *node, ebse_state *state);
void ebse_reset_review(ebse_node *node);
bool ebse_reset_is_wanted(const ebse_node *node);
int ebse_reset_next_answer(const ebse_node *node, uint8_t *data);
void ebse_reset_on_answered(ebse_node *node);
const ebse_record *ebse_check_for(const ebse_node *node, ebse_tick tick);
void ebse_compare(ebse_node *node, ebse_peer *peer, ebse_tick tick, uint32_t theirs);

/* ---- ebse_status.c ---- */

ebse_real ebse_remainder_of(const ebse_real *a, const ebse_real *b);
void ebse_account_add(ebse_node *node, ebse_real remainder);
void ebse_account_on_news(ebse_node *node, ebse_tick tick);
uint8_t ebse_assess(ebse_node *node, int master);

#endif
