/* What the ports need of your board. ebse_network.h names each place in the arrays. */

#ifndef BOARD_H
#define BOARD_H

#include <math.h>

#include "ebse.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Fill in the EBSE_READINGS readings. One that you leave at NAN counts as a sensor that has failed,
 * if ebse_is_due says that this tick uses it. */
void board_read(ebse_real *readings, const ebse_node *node);

/* Apply the first EBSE_COMMANDS inputs. Put NAN in place of one whose actuator has failed, and
 * fill in the measured inputs that follow. `node` tells the estimate and the status. */
void board_write(ebse_real *inputs, const ebse_node *node);

/* The ports call this, with what ebse_poll has said. */
static inline void board_serve(ebse_node *node, ebse_duty duty) {
    ebse_real values[EBSE_SOME(EBSE_READINGS + EBSE_OWN_INPUTS)];
    for (int i = 0; i < EBSE_READINGS + EBSE_OWN_INPUTS; i++) {
        values[i] = (ebse_real)NAN;
    }
    if (duty == EBSE_SAMPLE) {
        board_read(values, node);
        ebse_sample(node, values);
    } else if (duty == EBSE_ACT) {
        ebse_command(node, values);
        board_write(values, node);
        ebse_applied(node, values);
    }
}

#ifdef __cplusplus
}
#endif

#endif
