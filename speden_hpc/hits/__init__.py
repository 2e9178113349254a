"""From frames as they were recorded to the photons of the hits. docs/hits.md has the method.

1. `runs` groups the frames by file and detector, and crops them.
2. `gain` and `calibration` find, on a few frames of each run, how detector units become photons.
3. `blocks` reads every frame once, and keeps its photons. `screening` names the frames that are faulty.
4. `survey` looks at a sample of each run, in `cells`: for the beam's `centre`, the `stray_light` and the
   `blanks`. The single hits give the particle's `size`.
5. `keep` sorts every frame, and stores the hits.

`find` takes them in turn, and `account` says what came of it. `gallery` and `classes` are for looking at.
"""
