// The server speaks of flags, as the command does. On the page, its messages name the controls instead.

const CONTROLS = [
  [/`deblur estimate --candidates`|--candidates/g, "“Suggestions”"],
  [/--region( X,Y,W,H)?|^region:/g, "“Estimate here”"],
  [/--only( X,Y,W,H)?/g, "“Only here”"],
  [/^only: the mask is empty.*/g, "nothing is painted; paint the part to restore"],
  [/--streak( X,Y)?/g, "“Lamp streak”"],
  [/(add )?--vary (yes|no)/g, (_, verb, value) => `${verb ? "try " : ""}“Varies: ${value}”`],
  [/--blur shake, motion or defocus/g, "“Shake”, “Motion” or “Focus”"],
  [/--blur moffat/g, "“Seeing”"],
  [/--blur( or --psf)?( field)?/g, "a kind of blur"],
  [/, or leave it out to have it estimated/g, ", or press “Auto”"],
  [/--doubt/g, "“Calm halos”"],
  [/(add )?--method/g, (_, verb) => `${verb ? "choose " : ""}the method`],
  [/--(strength|grain|amount)/g, (_, name) => `“${name[0].toUpperCase()}${name.slice(1)}”`],
  [/ with -o( or --report)?|^-o /g, ""],
  // These have no control, and are given when the page is started.
  [/--(depth|noise|fill|set)\b( (float|16|\S+=\S+))?(?= (keeps|restores|sets|allows))/g, "starting `deblur tune` with $&"],
];

export const inPageWords = (text) => CONTROLS.reduce((said, [flag, control]) => said.replace(flag, control), text);
