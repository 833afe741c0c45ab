/* For the `right` agent of the starter network: a zone that warms, and a line for each tick. */

#include <stdio.h>

#include "ports/board.h"

void board_read(ebse_real *readings, const ebse_node *node) {
    static int ticks;
    (void)node;
    readings[EBSE_AT_READING_TEMP2] = 32 + (ebse_real)(ticks++ % 200) / 100;
}

void board_write(ebse_real *inputs, const ebse_node *node) {
    ebse_real states[EBSE_STATES];
    ebse_tick tick;
    const bool has_estimate = ebse_estimate(node, states, &tick);
    printf("%ld %d %f %f\n", has_estimate ? (long)tick : -1, ebse_is_trusted(node),
           (double)states[EBSE_AT_STATE_ZONE2], (double)inputs[EBSE_AT_INPUT_HEATER2]);
    (void)fflush(stdout);
}
