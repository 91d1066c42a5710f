// A range and a number that show one value.

/** With a `span`, the range runs from 0 to 1 and stands for the values between its ends, by equal ratios. */
export class Slider {
  constructor(row, { span = null, digits = 2, set, reset }) {
    [this.range, this.number] = row.querySelectorAll("input");
    Object.assign(this, { row, span });
    const dragged = () => {
      const share = this.range.valueAsNumber, [low, high] = this.span ?? [];
      return Number((this.span ? low * (high / low) ** share : share).toFixed(digits));
    };
    this.range.oninput = () => set(dragged(), true);
    this.range.onchange = () => set(dragged(), false);
    this.range.ondblclick = reset;
    this.number.oninput = () => (this.isTyping = true);
    this.number.onblur = () => (this.isTyping = false);
    this.number.onchange = () => {
      this.isTyping = false;
      if (this.number.value !== "") set(this.number.valueAsNumber, false);
    };
  }

  /** With `undefined` it is disabled. With null it has no value yet, but can be set. */
  show(value) {
    const [low, high] = this.span ?? [];
    this.range.disabled = this.number.disabled = value === undefined;
    if (!this.isTyping) this.number.value = value ?? "";
    this.range.setAttribute("aria-valuetext", value ?? "");
    const share = this.span ? Math.log(value / low) / Math.log(high / low) : value;
    // Rounding must not pull back a thumb that is being moved.
    const isOwn = this.range === document.activeElement && Math.abs(share - this.range.valueAsNumber) < 0.02 * this.range.max;
    if (!isOwn) this.range.value = share || 0;
  }
}
