/* Your sensors and actuators. Until you fill these in, the node says that all have failed. */

#include "board.h"

void board_read(ebse_real *readings, const ebse_node *node) {
    (void)readings;
    (void)node;
}

void board_write(ebse_real *inputs, const ebse_node *node) {
    (void)node;
    for (int place = 0; place < EBSE_OWN_INPUTS; place++) {
        inputs[place] = (ebse_real)NAN;
    }
}
