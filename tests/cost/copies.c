/*
 * Counts the bytes that a backend copies, which no statistic of the server's shows: an array that is passed on for each
 * of its elements reads no page and calls nothing more.
 *
 * The tests' server is started with this in LD_PRELOAD. Each process that it forks keeps its count in the file
 * DIRECTORY/<its id>.
 */
#include <fcntl.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static uint64_t unread, *copied = &unread;

static void open_count(void) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%d", DIRECTORY, getpid());
    int file = open(path, O_RDWR | O_CREAT | O_TRUNC, 0644);
    void *count = ftruncate(file, sizeof *copied) == 0
        ? mmap(NULL, sizeof *copied, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0) : MAP_FAILED;
    copied = count == MAP_FAILED ? &unread : count;
    close(file);
}

__attribute__((constructor)) static void count_in_children(void) {
    pthread_atfork(NULL, NULL, open_count);
}

void *memcpy(void *restrict to, const void *restrict from, size_t bytes) {
    *copied += bytes;
    return memmove(to, from, bytes);
}

/* What a build with _FORTIFY_SOURCE calls in its place. */
void *__memcpy_chk(void *restrict to, const void *restrict from, size_t bytes, size_t room) {
    if (bytes > room) {
        abort();
    }
    return memcpy(to, from, bytes);
}
