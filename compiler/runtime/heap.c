/* Allocation.
 *
 * The heap is one run of objects, each of which records its size. Sweeping walks the run and
 * merges neighbouring dead objects into free spans. Allocation bumps a pointer through one span
 * at a time. Nothing moves, so compiled code and the host may hold addresses.
 *
 * Small objects have a span of their own. Otherwise the few that survive would cut the larger
 * garbage between them into holes that are too small to hold it again. */
#include "runtime.h"

#define PAGE_SIZE 65536
#define KIND_FREE 0
#define GRAIN 8                    /* a free span of one grain has room for its size and kind */
#define LARGEST_OBJECT (1u << 30)  /* keeps every length and offset clear of 32-bit overflow */
#define SMALL_OBJECT 256           /* anything larger looks for a span that fits it */
#define SMALL_SPAN 4096            /* smaller spans are kept out of that search */
#define NURSERY (32 * 1024)        /* how much of a large span is taken at once */
#define LEAST_GARBAGE (256 * 1024) /* between two collections */

typedef struct {
    char *cursor, *end;
} Span;

NATIVE bool collection_is_due;

static char *heap_end;
static Span for_small, for_large;
static Object *small_spans, *large_spans;
static int64_t allowance = LEAST_GARBAGE;

static void release(char *start, char *end) {
    if (start == end)
        return;
    Object *span = (Object *)start;
    span->size = end - start;
    span->kind = KIND_FREE;
    span->marked = false;
    if (span->size < 4 * GRAIN)
        return;
    Object **spans = span->size < SMALL_SPAN ? &small_spans : &large_spans;
    span->next = *spans;
    *spans = span;
}

/* Growing is a system call, so ask for a quarter more than there is, if the host allows it. */
static Object *grow(uint32_t size) {
    uint32_t pages = __builtin_wasm_memory_size(0);
    char *start = heap_end ? heap_end : program.heap_start;
    uint32_t spare = (char *)(pages * PAGE_SIZE) - start;
    if (spare < size) {
        uint32_t needed = (size - spare + PAGE_SIZE - 1) / PAGE_SIZE;
        if (pages + needed >= 0x8000)
            trap(TRAP_OUT_OF_MEMORY);
        bool grown = pages / 4 > needed && __builtin_wasm_memory_grow(0, pages / 4) != SIZE_MAX;
        if (!grown && __builtin_wasm_memory_grow(0, needed) == SIZE_MAX)
            trap(TRAP_OUT_OF_MEMORY);
    }
    heap_end = (char *)(__builtin_wasm_memory_size(0) * PAGE_SIZE);
    Object *span = (Object *)start;
    span->size = heap_end - start;
    return span;
}

static Object *take_span(uint32_t size) {
    while (size <= SMALL_OBJECT && small_spans) {
        Object *span = small_spans;
        small_spans = span->next; /* one that is too small waits for the next sweep */
        if (span->size >= size)
            return span;
    }
    for (Object **link = &large_spans; *link; link = &(*link)->next) {
        Object *span = *link;
        if (span->size >= size) {
            *link = span->next;
            return span;
        }
    }
    return grow(size);
}

__attribute__((noinline)) static void change_span(Span *span, uint32_t size) {
    Span old = *span;
    Object *taken = take_span(size);
    char *start = (char *)taken, *end = start + taken->size;
    /* The rest is left for the other span, which would otherwise have to grow the heap. */
    uint32_t share = span == &for_small ? NURSERY : size + NURSERY;
    *span = (Span){start, taken->size > share + SMALL_SPAN ? start + share : end};
    release(span->end, end);
    release(old.cursor, old.end);
}

__attribute__((noinline)) void *allocate_raw(Kind kind, uint64_t wanted) {
    if (wanted > LARGEST_OBJECT)
        trap(TRAP_OUT_OF_MEMORY);
    uint32_t size = (wanted + GRAIN - 1) & -GRAIN;
    Span *span = size <= SMALL_OBJECT ? &for_small : &for_large;
    if (size > (uint32_t)(span->end - span->cursor))
        change_span(span, size);
    Object *object = (Object *)span->cursor;
    span->cursor += size;
    allowance -= size;
    if (allowance < 0)
        collection_is_due = true;
    *object = (Object){.size = size, .kind = kind};
    return object;
}

/* Objects are small, and memory.fill is a call out of the module that costs more than this loop.
 * `volatile` stops the optimiser from turning the loop back into that call. */
__attribute__((noinline)) void *allocate(Kind kind, uint64_t size) {
    Object *object = allocate_raw(kind, size);
    *(uint32_t *)(object + 1) = 0;
    volatile uint64_t *words = (uint64_t *)object;
    for (uint32_t i = 2, count = object->size / GRAIN; i < count; i++)
        words[i] = 0;
    return object;
}

Blob *new_blob(uint64_t capacity) {
    Blob *blob = allocate_raw(KIND_BLOB, sizeof(Blob) + capacity);
    blob->used = 0;
    return blob;
}

void sweep(void) {
    release(for_small.cursor, for_small.end);
    release(for_large.cursor, for_large.end);
    for_small = for_large = (Span){0};
    small_spans = large_spans = NULL;
    uint32_t live = 0;
    char *dead_since = program.heap_start;
    for (char *at = program.heap_start; at < heap_end;) {
        Object *object = (Object *)at;
        at += object->size;
        if (!object->marked)
            continue;
        object->marked = false;
        live += object->size;
        release(dead_since, (char *)object);
        dead_since = at;
    }
    release(dead_since, heap_end);
    /* In proportion to what survived, so that collecting costs a constant per byte allocated. */
    allowance = live / 2 > LEAST_GARBAGE ? live / 2 : LEAST_GARBAGE;
    collection_is_due = false;
}
