/* Runs steps and loop items beside one another, on one thread.
 *
 * A fiber is a generator that the compiler wrote. It yields after asking to be woken, either by
 * an effect's outcome or by the end of one of its children. */
#include "runtime.h"

Fiber *current_fiber;
static Fiber *main_fiber, *first_ready, *last_ready;
static Value library_dict;

void mark_fiber_roots(void) {
    mark(current_fiber);
    mark(main_fiber);
    mark(first_ready);
    mark_value(library_dict);
}

void wake(Fiber *fiber) {
    if (first_ready)
        last_ready->next_ready = fiber;
    else
        first_ready = fiber;
    last_ready = fiber;
}

static Fiber *start(Value generator, Fiber *parent) {
    Fiber *fiber = allocate(KIND_FIBER, sizeof(Fiber));
    fiber->frame = address_of(generator);
    fiber->parent = parent;
    wake(fiber);
    return fiber;
}

void start_fibers(Value main_generator) {
    first_ready = NULL;
    library_dict = new_dict(KIND_DICT, 0);
    main_fiber = start(main_generator, NULL);
}

/* An exception that leaves any fiber ends the execution. */
Value run_fibers(void) {
    while (first_ready) {
        Fiber *fiber = current_fiber = first_ready;
        first_ready = fiber->next_ready;
        fiber->next_ready = NULL;
        Value result = resume_frame(fiber->frame);
        TRY(result);
        if (fiber->frame->code)
            continue;
        if (fiber == main_fiber)
            return result;
        fiber->parent->children--;
        if (fiber->parent->waits_for_child) {
            fiber->parent->waits_for_child = false;
            wake(fiber->parent);
        }
    }
    return STOP;
}

NATIVE Value fiber_spawn(Value generator) {
    current_fiber->children++;
    start(generator, current_fiber);
    return NONE;
}

NATIVE Value fiber_children(void) {
    return make_int(current_fiber->children);
}

NATIVE Value fiber_await_child(void) {
    current_fiber->waits_for_child = true;
    return NONE;
}

NATIVE Value fiber_outcome(void) {
    return current_fiber->outcome;
}

NATIVE Value site_here(void) {
    return make_int(current_site());
}

/* A dict in which the library keeps what lasts for the execution, such as compiled patterns. */
NATIVE Value library_state(void) {
    return library_dict;
}
