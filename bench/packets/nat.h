/* Times fullnat. Katran has no NAT, so beside it stands its tunnelled packet at as many flows. */
#pragma once

/* Those that the command line asks for. */
void nat_cases_run(void);
