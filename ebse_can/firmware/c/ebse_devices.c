/* Our readings and our commands: judging the first, going safe, and making a stop take hold. */

#include "ebse_internal.h"

/* Our actuators have gone safe by themselves, so the network has to stop. */
static void trip(ebse_devices *devices) {
    if (EBSE_LATCH && EBSE_COMMANDS > 0) {
        if (devices->stop == NO_STOP) {
            devices->stop = STOP_BY_FAULT + LATCH_RANK * EBSE_RANK;
        }
        devices->stop_is_ours = true;
    }
}

/* Go safe. The others know nothing of our inputs, unless we all start `from_x0`. */
void ebse_devices_restart(ebse_node *node, bool from_x0) {
    ebse_devices *devices = &node->devices;
    for (int place = 0; place < EBSE_COMMANDS; place++) {
        devices->applied[place] =
            ebse_safe[place] - ebse_channels[ebse_own_inputs[place]].operating_point;
    }
    devices->trusted = devices->order_tick = NEVER;
    devices->is_safe = EBSE_COMMANDS > 0;
    devices->told_safe = false;
    devices->must_tell = !(from_x0 && EBSE_OVERBOOKED && EBSE_COMMANDS > 0);
    trip(devices);
}

static bool is_in_range(int channel, ebse_real deviation) {
    const ebse_channel *each = &ebse_channels[channel];
    return deviation > each->low - each->resolution && deviation < each->high + each->resolution;
}

static bool is_stuck(ebse_devices *devices, int number, const ebse_real *readings) {
    const ebse_group *group = &ebse_sensor_groups[number];
    int32_t *ticks = &devices->unchanged_ticks[number];
    *ticks = MIN(*ticks + group->every, group->stuck_ticks);
    for (int i = group->members.first; i < group->members.first + group->members.count; i++) {
        *ticks = readings[i] == devices->last_readings[i] ? *ticks : 0;
        devices->last_readings[i] = readings[i];
    }
    return *ticks >= group->stuck_ticks;
}

/* A group's faults stand until its next reading. */
static void read_group(ebse_node *node, int number, const ebse_real *readings) {
    ebse_devices *devices = &node->devices;
    const ebse_span members = ebse_sensor_groups[number].members;
    const uint32_t bit = (uint32_t)1 << number;
    bool is_absent = false;
    bool is_outside = false;
    for (int i = members.first; i < members.first + members.count; i++) {
        const int channel = ebse_own_outputs[i];
        is_absent |= !isfinite(readings[i]);
        is_outside |= !is_in_range(channel, readings[i] - ebse_channels[channel].operating_point);
    }
    const bool is_frozen =
        !is_absent && ebse_sensor_groups[number].stuck_ticks && is_stuck(devices, number, readings);
    devices->out_of_range = (devices->out_of_range & ~bit) | (is_outside && !is_absent ? bit : 0);
    devices->failed = (devices->failed & ~bit) | (is_outside || is_frozen ? bit : 0);
    if (node->phase != RUNNING || (devices->failed & bit)) {
        return; /* a joining node is no part of the network yet */
    }
    for (int i = members.first; i < members.first + members.count; i++) {
        const int channel = ebse_own_outputs[i];
        const int32_t raw = ebse_raw(channel, readings[i] - ebse_channels[channel].operating_point);
        RECORD(node, node->tick)->readings[i] = ebse_deviation(channel, raw);
    }
}

static bool is_due(const ebse_node *node, const ebse_group *group) {
    return EBSE_CYCLE == 1 || !ebse_modulo(node->tick, group->every);
}

bool ebse_is_due(const ebse_node *node, int reading) {
    int number = 0;
    while (number + 1 < EBSE_SENSOR_GROUPS &&
           reading >= ebse_sensor_groups[number + 1].members.first) {
        number++;
    }
    return is_due(node, &ebse_sensor_groups[number]);
}

void ebse_devices_read(ebse_node *node, const ebse_real *readings) {
    for (int number = 0; number < EBSE_SENSOR_GROUPS; number++) {
        if (is_due(node, &ebse_sensor_groups[number])) {
            read_group(node, number, readings);
        }
    }
}

/* A stop can be undone with no start: by a reset, or if its frames never left. */
static void review_latch(ebse_devices *devices, int32_t shared, bool is_tripped) {
    if ((shared & ORDER_MASK) != START) {
        devices->stop = shared;
        devices->stop_is_ours = is_tripped;
        devices->owes_stop = false;
    } else if (devices->stop != NO_STOP) {
        devices->owes_stop |= devices->stop_is_ours || !((devices->stop ^ shared) & STARTS_MASK);
        devices->stop = devices->owes_stop ? devices->stop : NO_STOP;
    }
}

uint32_t ebse_devices_stop_fault(const ebse_node *node, int agent) {
    static const uint32_t faults[] = {0, EBSE_STOPPED, EBSE_STOPPED_BY_FAULT, EBSE_NOT_STARTED};
    const int32_t stop = node->devices.stop;
    const bool is_theirs = agent < 0 || stop % LATCH_GUARD / LATCH_RANK % EBSE_AGENTS == agent;
    return stop != NO_STOP && is_theirs ? faults[stop & ORDER_MASK] : 0;
}

static ebse_real absolute_command(const ebse_devices *devices, int place) {
    return devices->is_safe
               ? ebse_safe[place]
               : devices->commands[place] + ebse_channels[ebse_own_inputs[place]].operating_point;
}

/* With no tick to close, these are the safe values. */
void ebse_devices_command(ebse_node *node, ebse_real *inputs) {
    ebse_devices *devices = &node->devices;
    const ebse_state *state = &node->history.current.state;
    const bool has_estimate = node->is_closing && node->phase == RUNNING;
    if (has_estimate && ebse_is_trusted(node)) {
        devices->trusted = node->tick;
    }
    const bool is_patient = has_estimate && devices->trusted != NEVER &&
                            node->tick - devices->trusted <= EBSE_SAFE_AFTER_TICKS;
    if (node->is_closing && !is_patient) {
        trip(devices);
    }
    if (EBSE_LATCH && has_estimate) {
        review_latch(devices, ebse_latch_of(state), EBSE_COMMANDS && !is_patient);
    }
    devices->is_safe = EBSE_COMMANDS && (!is_patient || devices->stop != NO_STOP);
    if (EBSE_COMMANDS && has_estimate) {
        ebse_control(&ebse_own_commands, state, devices->commands);
    }
    for (int place = 0; place < EBSE_COMMANDS; place++) {
        const int channel = ebse_own_inputs[place];
        if (!EBSE_PREDICTS_INPUTS) { /* it is told, so it must be a value that the wire can carry */
            devices->commands[place] =
                ebse_deviation(channel, ebse_raw(channel, devices->commands[place]));
        }
        inputs[place] = absolute_command(devices, place);
    }
}

/* Where an input is unknown, the last value is taken to stand. */
void ebse_devices_record(ebse_node *node, const ebse_real *inputs) {
    ebse_devices *devices = &node->devices;
    devices->input_health = 0;
    for (int place = 0; place < EBSE_OWN_INPUTS; place++) {
        const int channel = ebse_own_inputs[place];
        const bool is_driven = place < EBSE_COMMANDS;
        const ebse_real value = inputs[place] - ebse_channels[channel].operating_point;
        if (!isfinite(value)) {
            devices->input_health |= is_driven ? ACTUATOR_FAILED : SENSOR_FAILED;
        } else if (is_driven && !devices->is_safe &&
                   inputs[place] == absolute_command(devices, place)) {
            devices->applied[place] = devices->commands[place];
        } else if (is_in_range(channel, value) && EBSE_PREDICTS_INPUTS) {
            devices->applied[place] = value;
        } else if (is_in_range(channel, value) || is_driven) {
            devices->applied[place] = ebse_deviation(channel, ebse_raw(channel, value));
        }
        if (isfinite(value) && !is_in_range(channel, value)) {
            devices->input_health |= OUT_OF_RANGE;
        }
    }
}

/* It goes out on four ticks running, all stamped with the first. */
void ebse_devices_send_stop(ebse_node *node, ebse_tick tick) {
    ebse_devices *devices = &node->devices;
    if (devices->owes_stop && tick >= devices->order_tick + SETPOINT_LEAD_TICKS) {
        devices->order_tick = tick;
    }
    if (EBSE_LATCH && tick < devices->order_tick + SETPOINT_LEAD_TICKS) {
        uint8_t data[EBSE_FRAME_BYTES] = {0};
        ebse_put_bits(data, HEADER_BITS, 2,
                      (devices->stop & ORDER_MASK) == STOP ? STOP : STOP_BY_FAULT);
        ebse_outbox_push(node, devices->order_tick, EBSE_ORDER_MESSAGE, data);
    }
}
