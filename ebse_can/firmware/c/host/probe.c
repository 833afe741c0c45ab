/* What the simulator and the demo need to see of a node, beyond ebse.h. It is not for chips. */

#include "ebse_internal.h"

typedef struct {
    int64_t tick, lateness_us;
    uint32_t deadline_us, faults, joins, frames_late, mismatches, ticks_missed, failed_groups;
    int32_t phase, master, missed, is_closing, is_safe;
} probe_view;

size_t probe_size(void) {
    return sizeof(ebse_node);
}

void probe_look(const ebse_node *node, probe_view *view) {
    view->tick = node->tick;
    view->lateness_us =
        node->clock.is_set ? ebse_network_time(&node->clock, node->now_us) - node->start_us : 0;
    view->deadline_us = ebse_deadline(node);
    view->faults = ebse_faults(node);
    view->joins = node->joins;
    view->frames_late = node->frames_late;
    view->mismatches = node->mismatches;
    view->ticks_missed = node->ticks_missed;
    view->failed_groups = node->devices.failed;
    view->phase = node->phase;
    view->master = node->clock.master;
    view->missed = node->missed;
    view->is_closing = node->is_closing;
    view->is_safe = node->devices.is_safe;
}

/* Of this tick or the one before. */
const ebse_real *probe_values(const ebse_node *node, int64_t tick) {
    const ebse_history *history = &node->history;
    if (tick == history->current.state.tick) {
        return history->current.state.values;
    }
    return tick == history->before.tick ? history->before.values : NULL;
}

const ebse_real *probe_readings(const ebse_node *node) {
    return RECORD(node, node->tick)->readings;
}

const ebse_real *probe_applied(const ebse_node *node) {
    return node->devices.applied;
}

uint32_t probe_local_us(const ebse_node *node, int64_t network_us) {
    return (uint32_t)ebse_local_time(&node->clock, network_us);
}
