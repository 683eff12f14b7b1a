/** Lets tests wait for a condition, which is checked again at each `notify()`. */
export class Waiter {
  #checks = new Set();

  notify() {
    for (const check of this.#checks) check();
  }

  /**
   * Resolves to the first truthy result of `find`. The timeout only ends a hung test, with `describe()` as its message.
   */
  until(find, describe = () => String(find), timeout = 30_000) {
    return new Promise((resolve, reject) => {
      const settle = (act, value) => {
        clearTimeout(timer);
        this.#checks.delete(check);
        act(value);
      };
      const check = () => {
        try {
          const found = find();
          if (found) settle(resolve, found);
        } catch (error) {
          settle(reject, error);
        }
      };
      const timer = setTimeout(() => settle(reject, new Error(`gave up waiting: ${describe()}`)), timeout);
      this.#checks.add(check);
      check();
    });
  }
}

/** A list that can be waited on. */
export class Recording extends Array {
  #waiter = new Waiter();

  static get [Symbol.species]() {
    return Array;
  }

  add = (item) => {
    this.push(item);
    this.#waiter.notify();
  };

  /** Resolves to the first item, past or future, that matches `predicate`. */
  async first(predicate = () => true) {
    await this.#waiter.until(
      () => this.some(predicate),
      () => `${predicate} in ${JSON.stringify(this.slice(-20))}`,
    );
    return this.find(predicate);
  }

  /** Resolves to all the items, once there are `count` or more. */
  async atLeast(count) {
    await this.#waiter.until(
      () => this.length >= count,
      () => `${count} items, with ${JSON.stringify(this.slice(-20))}`,
    );
    return [...this];
  }
}
