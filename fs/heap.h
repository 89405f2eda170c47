/* Keeps the daemon's heap close to what it has in use. */
#pragma once

/* Call it before any thread starts. */
void fs_heap_bound(void);

/* Gives free pages in the middle of the heap back to the kernel. Takes up to a few milliseconds. */
void fs_heap_trim(void);
